/**
 * Whether a name matches a LIST pattern, where "*" stands for anything and "%" for anything but "/"
 * (RFC 3501 §6.3.8). It never backtracks, so no pattern can make it slow.
 */
export function matchesPattern(pattern: string, name: string): boolean {
  if (pattern === "*") return true;
  // At each length: whether the pattern so far matches that much of the name.
  const reached = new Uint8Array(name.length + 1);
  reached[0] = 1;
  for (const symbol of pattern.split("")) {
    if (symbol === "*" || symbol === "%") {
      for (let at = 0; at < name.length; at++) {
        if (reached[at] && (symbol === "*" || name[at] !== "/")) reached[at + 1] = 1;
      }
      continue;
    }
    for (let at = name.length; at > 0; at--) {
      reached[at] = reached[at - 1] && name[at - 1] === symbol ? 1 : 0;
    }
    reached[0] = 0;
    if (!reached.includes(1)) return false;
  }
  return reached[name.length] === 1;
}
