export { importFlags, importMessages } from "./messages.ts";
export { importScript, importSubscription } from "./settings.ts";
export { openImport, reserveUids, revealImport } from "./stage.ts";
