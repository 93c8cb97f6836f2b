// Every operation that `Store.write` can run. Each takes a Transaction and one plain value.

export { recordClockJump } from "./clock-gaps.ts";
export { saveGateMemory, trimGateMemories } from "./gate/memories.ts";
export { appendHistory, expireHistory } from "./history/writes.ts";
export * from "./http/writes.ts";
export {
  importFlags,
  importMessages,
  importScript,
  importSubscription,
} from "./imports/messages.ts";
export { openImport, reserveUids, revealImport } from "./imports/sources.ts";
export * from "./junk/writes.ts";
export { expireKept, forgetKept, keep, leaseWork, swapKept } from "./kept/values.ts";
export { countSent } from "./limits/sent.ts";
export { addAppPassword, removeAppPasswords } from "./logins/app-passwords.ts";
export { deleteBan, saveBan } from "./logins/bans.ts";
export { requestConnections } from "./logins/connections.ts";
export { ensureAccount, setDefaultFolders } from "./mail/accounts.ts";
export { expireMessages, expungeDeleted, purgeExpunged, removeMessages } from "./mail/expunge.ts";
export {
  appendMessages,
  copyMessages,
  fileQuotaWarning,
  moveMessages,
  rearmQuotaWarning,
} from "./mail/filing.ts";
export { advanceRecent, storeFlags } from "./mail/flag-writes.ts";
export {
  createMailbox,
  createSpecialMailbox,
  deleteMailbox,
  renameMailbox,
  setSubscribed,
} from "./mail/mailbox-writes.ts";
export { updateMaildrop } from "./mail/maildrop.ts";
export { setMetadata } from "./mail/metadata.ts";
export { changeRights } from "./mail/rights.ts";
export { saveSignatures } from "./mail/search-index.ts";
export { undeleteMessages } from "./mail/undelete.ts";
export * from "./queue/writes.ts";
export {
  addReportCounts,
  expireReceivedReports,
  forgetReportCounts,
  saveReceivedReport,
} from "./reports/tables.ts";
export { proveWritable } from "./schema.ts";
export * from "./sieve/writes.ts";
export {
  addSyncFolder,
  changeSyncPairs,
  deleteEmptyMailbox,
  doubtSync,
  forgetSyncFolder,
  saveSyncFolder,
} from "./sync/state.ts";
