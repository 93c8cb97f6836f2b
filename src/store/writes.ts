// Every operation that `Store.write` can run. Each takes a Transaction and one plain value.

export { saveGateMemory, trimGateMemories } from "./gate/memories.ts";
export { appendHistory, expireHistory } from "./history/writes.ts";
export * from "./http/writes.ts";
export * from "./imports/writes.ts";
export * from "./junk/writes.ts";
export { expireKept, forgetKept, keep, leaseWork, swapKept } from "./kept/values.ts";
export { countSent } from "./limits/sent.ts";
export { addAppPassword, removeAppPasswords } from "./logins/app-passwords.ts";
export { deleteBan, saveBan } from "./logins/bans.ts";
export { requestConnections } from "./logins/connections.ts";
export * from "./mail/writes.ts";
export * from "./pop3/writes.ts";
export * from "./queue/writes.ts";
export {
  addReportCounts,
  expireReceivedReports,
  forgetReportCounts,
  saveReceivedReport,
} from "./reports/tables.ts";
export { proveWritable } from "./schema.ts";
export { saveSignatures } from "./search/signatures.ts";
export * from "./sieve/writes.ts";
export * from "./sync/writes.ts";
export * from "./upkeep/writes.ts";
