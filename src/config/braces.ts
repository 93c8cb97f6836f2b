// Postfix's way to write a list whose items have blanks.

/** What is inside `{ … }`, or undefined if `text` is not in braces. */
export function unbrace(text: string): string | undefined {
  return text.startsWith("{") && text.endsWith("}") ? text.slice(1, -1).trim() : undefined;
}

/** Splits `a=1, { b = 2 3 }` at commas and blanks outside braces. */
export function listItems(text: string): string[] {
  const items = [""];
  let depth = 0;
  for (const character of text) {
    if (character === "{") depth++;
    if (character === "}" && depth > 0) depth--;
    if (depth === 0 && /[\s,]/.test(character)) items.push("");
    else items[items.length - 1] += character;
  }
  if (depth > 0) throw new Error('a "{" is not closed');
  return items.filter(Boolean);
}

/** The same, with the braces taken off. */
export function splitBracedList(text: string): string[] {
  return listItems(text).map((item) => unbrace(item) ?? item);
}
