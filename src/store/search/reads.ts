export { readEmailsToIndex } from "./emails.ts";
export { findSearchCandidates, readIndexProgress } from "./signatures.ts";
