function writeLine(stream: NodeJS.WriteStream, text: string): Promise<void> {
  // The callback gets the error; without a listener it would also end the process.
  if (stream.listenerCount("error") === 0) stream.on("error", () => {});
  return new Promise((resolve, reject) => {
    stream.write(`${text}\n`, (error) => (error ? reject(error) : resolve()));
  });
}

/** A command's result. Waits for a slow reader, so that a long listing never piles up. */
export function print(text: string): Promise<void> {
  return writeLine(process.stdout, text);
}

/** What is said beside the result, on standard error. */
export function tell(text: string): Promise<void> {
  return writeLine(process.stderr, text).catch(() => {});
}

/** One line of JSON, with escapes for the characters that JSON allows but a terminal obeys. */
export function jsonLine(value: unknown): string {
  return JSON.stringify(value).replace(
    /[\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g,
    (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function columns(rows: readonly (readonly [string, string])[]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join("\n");
}

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count} ${count === 1 ? one : many}`;
}
