export { ensureAccount } from "./accounts.ts";
