export const bodyTables: string[] = [
  // A message as it arrived. It is never rewritten, and goes when nothing refers to it any more.
  `CREATE TABLE bodies (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    size INTEGER NOT NULL,
    sha256 BLOB NOT NULL,
    file TEXT,
    structure TEXT NOT NULL
  )`,
  "CREATE UNIQUE INDEX bodies_by_file ON bodies (file) WHERE file IS NOT NULL",
  // The bytes of a body that has no file. Apart, so that listing structures does not read them.
  `CREATE TABLE body_data (
    body_id INTEGER PRIMARY KEY REFERENCES bodies ON DELETE CASCADE,
    data BLOB NOT NULL
  )`,
];
