/** For one message and one user. Past a limit the script fails, unless it says "cut". */
export const LIMITS = {
  /** Commands and tests that are run. */
  steps: 500_000,
  /** From start to end, with all waiting. */
  runMs: 60_000,
  /** Spent on comparing strings. */
  matchingMs: 5000,
  /** The length of a value times the size of a pattern: one comparison cannot yield. */
  matchWork: 200_000_000,
  patternSize: 10_000,
  /** Of the compiled regular expressions of one test together. */
  patternsSize: 100_000,
  /** Of all strings of one command, with their variables filled in. */
  argumentBytes: 4 * 1024 * 1024,
  variables: 1000,
  /** Cut. */
  variableBytes: 4096,
  matchValues: 99,
  includes: 255,
  includeDepth: 10,
  actions: 32,
  /** Scripts that have redirected a message before. Each could multiply it. */
  redirectHops: 5,
  notifications: 10,
  notificationRecipients: 8,
  duplicateTests: 100,
  addedFields: 200,
  addedFieldBytes: 2048,
  /** Cut: what match types other than `:contains` see of each body part. */
  bodyPartBytes: 1024 * 1024,
  /** Cut. */
  debugLines: 100,
} as const;
