export const upkeepTables: string[] = [
  // A copy of what the config says, because an account is made inside whichever transaction first
  // needs it.
  `CREATE TABLE default_folders (
    name TEXT PRIMARY KEY,
    position INTEGER NOT NULL,
    special_use TEXT,
    subscribe INTEGER NOT NULL
  )`,
  // Stretches of the clock that may never have passed. They count towards no message's age.
  `CREATE TABLE clock_gaps (
    began_at INTEGER NOT NULL,
    ended_at INTEGER NOT NULL
  )`,
];
