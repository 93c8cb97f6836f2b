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

/** What is inside `{ … }`, or undefined if `text` is not in braces. */
export function unbrace(text: string): string | undefined {
  return text.startsWith("{") && text.endsWith("}") ? text.slice(1, -1).trim() : undefined;
}

/** Splits `a=1, { b = 2 3 }` at commas and blanks outside braces, and takes the braces off. */
export function splitBracedList(text: string): string[] {
  const items = [""];
  let depth = 0;
  for (const character of text) {
    if (character === "{") depth++;
    if (character === "}" && depth > 0) depth--;
    if (depth === 0 && /[\s,]/.test(character)) items.push("");
    else items[items.length - 1] += character;
  }
  if (depth > 0) throw new Error('a "{" is not closed');
  return items.filter(Boolean).map((item) => unbrace(item) ?? item);
}
