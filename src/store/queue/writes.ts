export { enqueue } from "./enqueue.ts";
export { flushQueue, leaseDueJobs, releaseLeases } from "./lease.ts";
export { settleJob } from "./settle.ts";
