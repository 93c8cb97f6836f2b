// Cuts a body into what header_checks(5) looks at: the fields of MIME parts, and all other lines.
import { findParameter, parseParameterized } from "../../message/content-fields.ts";
import { fieldValue, type HeaderField, startsField } from "../../message/header.ts";

export interface Piece {
  /** `unchecked` is what lies beyond the limits. */
  readonly kind: "field" | "line" | "unchecked";
  /** A byte string, with its line end if it has one. */
  readonly raw: string;
}

/** A longer line is checked in pieces of this size. */
const MAX_LINE_LENGTH = 2048;
const MAX_FIELD_LENGTH = 100 * 1024;
/** Of each part. Attachments are large, and what rules look for is near the start. */
const CHECKED_PER_PART = 50 * 1024;
const MAX_DEPTH = 100;

export class BodyPieces {
  private readonly boundaries: string[] = [];
  private unread = "";
  private field = "";
  private isInHeader = false;
  /** After this header comes the header of an attached message. */
  private holdsMessage = false;
  private isMidLine = false;
  private partSize = 0;

  constructor(header: readonly HeaderField[]) {
    for (const { raw } of header) this.noteType(raw);
    // The body starts with the empty line that ends this header.
    this.isInHeader = true;
  }

  /** The pieces of all calls, joined, are the input. */
  *push(chunk: Buffer, isLast: boolean): Generator<Piece> {
    const text = this.unread + chunk.toString("latin1");
    let at = 0;
    let lineFeed = -1;
    while (at < text.length) {
      if (lineFeed < at) lineFeed = text.indexOf("\n", at);
      if (lineFeed < 0) lineFeed = Number.POSITIVE_INFINITY;
      // One byte more for a line that fits only just, so that no CRLF is cut in two.
      const fits = lineFeed - at <= MAX_LINE_LENGTH;
      const end = fits ? lineFeed + 1 : at + MAX_LINE_LENGTH;
      if (!fits && end >= text.length && !isLast) break;
      yield* this.take(text.slice(at, end));
      this.isMidLine = !fits;
      at = end;
    }
    this.unread = text.slice(at);
    if (isLast) yield* this.endField();
  }

  private *take(line: string): Generator<Piece> {
    const isBoundary = !this.isMidLine && line.startsWith("--") && this.findBoundary(line) >= 0;
    if (this.isInHeader && !isBoundary) {
      const continues = this.isMidLine || (this.field !== "" && /^[ \t]/.test(line));
      if (!continues || this.field.length > MAX_FIELD_LENGTH) yield* this.endField();
      if (continues || startsField(line)) {
        this.field += line;
        return;
      }
      this.isInHeader = this.holdsMessage && line === "\r\n";
      this.holdsMessage = false;
    }
    if (isBoundary) {
      yield* this.endField();
      this.crossBoundary(line);
    }
    yield { kind: this.partSize < CHECKED_PER_PART ? "line" : "unchecked", raw: line };
    this.partSize += line.length;
  }

  private findBoundary(line: string): number {
    return this.boundaries.findLastIndex((boundary) => line.startsWith(boundary, 2));
  }

  private crossBoundary(line: string): void {
    const depth = this.findBoundary(line);
    const isClosing = line.startsWith(`--${this.boundaries[depth]}--`);
    this.boundaries.length = isClosing ? depth : depth + 1;
    this.isInHeader = !isClosing;
    this.holdsMessage = false;
    this.partSize = 0;
  }

  private *endField(): Generator<Piece> {
    const raw = this.field;
    this.field = "";
    this.noteType(raw);
    if (raw !== "") yield { kind: "field", raw };
  }

  private noteType(raw: string): void {
    if (!/^content-type[ \t]*:/i.test(raw)) return;
    const { value, parameters } = parseParameterized(fieldValue({ name: "content-type", raw }));
    const boundary = /^multipart\//i.test(value) && findParameter(parameters, "boundary");
    if (boundary && this.boundaries.length < MAX_DEPTH) this.boundaries.push(boundary);
    this.holdsMessage = /^message\/(?:rfc822|global)$/i.test(value);
  }
}
