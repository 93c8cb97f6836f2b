// The mboxrd rule: a line that is "From " after any number of ">" gets one more, and loses it again.

/** A line with more quote marks than this is left alone, in both directions. */
const MAX_MARKS = 1000;

/** Works on byte strings, wherever the stream is split. */
export class FromQuoting {
  /** The start of a line that cannot be judged yet, with the line end before it. */
  private held = "\n";
  private isFirst = true;

  constructor(private readonly direction: "quote" | "unquote") {}

  write(piece: string): string {
    const text = this.held + piece;
    const lastLine = text.slice(Math.max(0, text.lastIndexOf("\n")));
    const isOpen = lastLine.length < MAX_MARKS + 8 && /^\n>*(?:F|Fr|Fro|From)?$/.test(lastLine);
    this.held = isOpen ? lastLine : "";
    return this.convert(text.slice(0, text.length - this.held.length));
  }

  end(): string {
    return this.convert(this.held);
  }

  private convert(text: string): string {
    const converted = text.replace(/\n(>*)From /g, (line, marks: string) => {
      if (marks.length > MAX_MARKS) return line;
      return `\n${this.direction === "quote" ? `>${marks}` : marks.slice(1)}From `;
    });
    if (!this.isFirst || text === "") return converted;
    this.isFirst = false;
    return converted.slice(1);
  }
}
