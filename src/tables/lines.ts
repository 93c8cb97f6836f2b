// The syntax that all of Postfix's table files share.

export interface Line {
  readonly text: string;
  /** `file:line` */
  readonly rule: string;
}

export function lineError({ rule }: Line, problem: string): Error {
  return new Error(`${rule}: ${problem}`);
}

/** Drops comments and blank lines, and joins each indented line to the one before it. */
export function logicalLines(content: string, file: string): Line[] {
  const lines: { text: string; rule: string }[] = [];
  for (const [index, text] of content.split("\n").entries()) {
    if (/^\s*(#|$)/.test(text)) continue;
    const last = lines.at(-1);
    if (last && /^[ \t]/.test(text)) last.text += text;
    else lines.push({ text, rule: `${file}:${index + 1}` });
  }
  for (const line of lines) line.text = line.text.trim();
  return lines;
}
