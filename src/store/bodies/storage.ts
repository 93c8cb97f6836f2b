// Where the files of large bodies are kept: on disk for SQLite, in rows for PostgreSQL.

export interface FileWriter {
  append(data: Uint8Array): Promise<void>;
  /** After this, no crash takes the file away, and a commit may name it. */
  sync(): Promise<void>;
  close(): Promise<void>;
}

export interface FileReader extends AsyncDisposable {
  readonly size: number;
  /** Comes up short only at the end of the file. */
  read(position: number, size: number): Promise<Buffer>;
}

export interface FileStorage {
  create(file: string): Promise<FileWriter>;
  open(file: string): Promise<FileReader>;
  remove(file: string): Promise<void>;
  /** In batches, at least the files that no body names. */
  listForSweep(): AsyncIterable<string[]>;
  modifiedAt(file: string): Promise<number | undefined>;
}
