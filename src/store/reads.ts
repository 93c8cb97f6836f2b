// Every operation that `Store.read` can run. Each takes a Snapshot and one plain value.
export { findUnusedFiles, readBodyContent } from "./bodies/rows.ts";
export { listClockGaps, readLastActivity } from "./clock-gaps.ts";
export { readGateMemory } from "./gate/memories.ts";
export * from "./history/reads.ts";
export * from "./http/reads.ts";
export { findImported, readImportTarget } from "./imports/sources.ts";
export { listDueLessons, listTrainedAccounts, readJunkEvidence } from "./junk/reads.ts";
export { listKept, readKept } from "./kept/values.ts";
export { readSentCount } from "./limits/sent.ts";
export { listAppPasswordIds, listAppPasswords } from "./logins/app-passwords.ts";
export { listBans } from "./logins/bans.ts";
export { findAccountId, listDefaultFolders } from "./mail/accounts.ts";
export { findExpiringMailboxes, hasDeleted, hasExpungedBefore } from "./mail/expunge.ts";
export {
  countMessages,
  findMailbox,
  listMailboxes,
  listSubscriptions,
  readMailbox,
} from "./mail/mailbox-reads.ts";
export { listMaildrop, readEmailContent } from "./mail/maildrop.ts";
export {
  findFirstUnseenUid,
  readChanges,
  readMessages,
  readUids,
  summarizeFlags,
} from "./mail/message-reads.ts";
export { listMetadataVersions, readMetadata } from "./mail/metadata.ts";
export { listUsage, readUsage, readUsageByName } from "./mail/quota.ts";
export {
  findCreatableAccountId,
  findSharedMailbox,
  listGrants,
  listShares,
  listUsableMailboxes,
  readRights,
} from "./mail/rights.ts";
export { findSearchCandidates, readEmailsToIndex, readIndexProgress } from "./mail/search-index.ts";
export { findDeleted } from "./mail/undelete.ts";
export * from "./queue/reads.ts";
export * from "./queue/transport-reads.ts";
export { listOwedReports, listReceivedReports, readReportCounts } from "./reports/tables.ts";
export * from "./sieve/reads.ts";
export { listMailboxStates, listSyncFolders, readSyncPairs } from "./sync/state.ts";
export * from "./verify/reads.ts";
