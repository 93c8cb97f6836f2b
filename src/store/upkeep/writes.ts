export { fileQuotaWarning, rearmQuotaWarning } from "../quota/warnings.ts";
export { setDefaultFolders } from "./apply-folders.ts";
export { recordClockJump } from "./clock-gaps.ts";
export { expireMessages } from "./expiry.ts";
export { undeleteMessages } from "./undelete.ts";
