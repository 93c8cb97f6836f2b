export { changeQueued, flushDomain, rescueStranded } from "./control.ts";
export { enqueue } from "./enqueue.ts";
export { flushQueue, leaseDueJobs, releaseLeases } from "./lease.ts";
export { forgetReceipts } from "./receipts.ts";
export { settleJob } from "./settle.ts";
