// Every operation that `Store.read` can run. Each takes a Snapshot and one plain value.
export * from "./bodies/reads.ts";
export { readGateMemory } from "./gate/memories.ts";
export * from "./history/reads.ts";
export * from "./http/reads.ts";
export { listDueLessons, listTrainedAccounts, readJunkEvidence } from "./junk/reads.ts";
export { listKept, readKept } from "./kept/values.ts";
export { readSentCount } from "./limits/sent.ts";
export { listAppPasswordIds, listAppPasswords } from "./logins/app-passwords.ts";
export { listBans } from "./logins/bans.ts";
export * from "./mail/reads.ts";
export * from "./pop3/reads.ts";
export * from "./queue/reads.ts";
export * from "./queue/transport-reads.ts";
export { listOwedReports, listReceivedReports, readReportCounts } from "./reports/tables.ts";
export * from "./search/reads.ts";
export * from "./sieve/reads.ts";
export * from "./upkeep/reads.ts";
export * from "./verify/reads.ts";
