/**
 * Where the bytes of a body are: in `data` if it is small, else in `file`. Both may be compressed,
 * so read them through `BodyFiles`.
 */
export interface BodyContent {
  readonly size: number;
  readonly data: Uint8Array | null;
  readonly file: string | null;
}

/** A body whose file, if it has one, is synced, but which no commit has named yet. */
export interface NewBody extends BodyContent {
  readonly sha256: Uint8Array;
  /** The root MimePart, as JSON. */
  readonly structure: string;
}
