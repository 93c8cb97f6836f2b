// Puts a server's answer in a form that leaves out what the protocol lets each server choose: the
// order of responses and items, how strings are quoted, human text, modseqs and UIDVALIDITY.

type Tree = string | null | Tree[];

const TOKEN = /\s*(?:([()])|"((?:[^"\\]|\\.)*)"|~?\{(\d+)\}\r\n|((?:\[[^\]]*\]|[^\s()])+))/y;

function parse(text: string) {
  const stack: Tree[][] = [[]];
  TOKEN.lastIndex = 0;
  for (let match = TOKEN.exec(text); match; match = TOKEN.exec(text)) {
    const [, bracket, quoted, size, atom] = match;
    const top = stack.at(-1);
    if (bracket === "(") stack.push([]);
    else if (bracket === ")") stack.at(-2).push(stack.pop());
    else if (quoted !== undefined) top.push(quoted.replace(/\\(.)/g, "$1"));
    else if (atom !== undefined) top.push(atom === "NIL" ? null : atom);
    else {
      top.push(text.slice(TOKEN.lastIndex, TOKEN.lastIndex + Number(size)));
      TOKEN.lastIndex += Number(size);
    }
  }
  if (stack.length !== 1) throw new Error(`unbalanced parentheses in ${text}`);
  return stack[0];
}

const show = (tree: unknown) => JSON.stringify(tree);
const sortedWords = (words: string[]) => words.map((word) => word.toLowerCase()).sort();

function pairs(items) {
  const found = [];
  for (let at = 0; at < items.length; at += 2) found.push([items[at].toUpperCase(), items[at + 1]]);
  return found;
}

function showItem([name, value]) {
  if (/^(HIGHEST)?MODSEQ|UIDVALIDITY|SAVEDATE$/.test(name)) return name;
  if (name === "FLAGS") return `${name} ${sortedWords(value)}`;
  if (name === "BODY" || name === "BODYSTRUCTURE") return `${name} ${show(value).toLowerCase()}`;
  return `${name} ${show(value)}`;
}

/** These say something that a client acts on. Others are advice. */
const COMPARED_CODES =
  /^(APPENDUID|COPYUID|UIDNEXT|UNSEEN|READ-WRITE|TRYCREATE|MODIFIED|CLOSED|BADCHARSET)\b/;

function showStatus(response: string) {
  const [, status, code = ""] = /^(?:\* )?(\w+)(?: \[([^\]]*)\])?/.exec(response);
  if (!COMPARED_CODES.test(code)) return status;
  return `${status} ${code.replace(/^(\w+UID) \d+/, "$1").replace(/ \(.*/, "")}`;
}

function showData(response: string): string[] {
  const [, first, ...rest] = parse(response);
  if (rest[0] === "FETCH") return pairs(rest[1]).map((item) => `${first} ${showItem(item)}`);
  if (first === "STATUS") return pairs(rest[1]).map((item) => `${rest[0]} ${showItem(item)}`);
  if (first === "FLAGS" || rest[0] === "RECENT") return [];
  if (first === "LIST" || first === "LSUB") {
    // The one implies the other (RFC 5258 §3).
    const names = rest[0].map((name) => name.replace(/NonExistent/i, "Noselect"));
    const attributes = sortedWords(names).filter((name) => !name.endsWith("marked"));
    return [`${first} ${attributes} ${show(rest.slice(1))}`];
  }
  if (first === "ESEARCH") {
    const head = rest.splice(0, rest[1] === "UID" ? 2 : 1);
    return [`${first} ${show(head)} ${pairs(rest).map(showItem).sort()}`];
  }
  return [show([first, ...rest]).replace(/"MODSEQ","\d+"/, "MODSEQ")];
}

/** `responses` end with the tagged one. */
function listFacts(responses: string[]) {
  const facts = new Set([`=> ${showStatus(responses.at(-1))}`]);
  // The numbers that the expunged messages had before the first of them went.
  const expunged: number[] = [];
  for (const response of responses.slice(0, -1)) {
    if (/^\* \d+ EXPUNGE/.test(response)) {
      let number = Number.parseInt(response.slice(2), 10);
      for (const earlier of expunged) if (earlier <= number) number++;
      expunged.push(number);
      expunged.sort((one, other) => one - other);
    } else if (/^\* (OK|NO|BAD|BYE)\b/.test(response)) facts.add(showStatus(response));
    else for (const fact of showData(response)) facts.add(fact);
  }
  if (expunged.length > 0) facts.add(`EXPUNGE ${expunged}`);
  facts.delete("OK");
  return [...facts].sort();
}

/** Both servers' facts, without those differences that docs/reference/imap.md lists. */
export function toFacts(command: string, ours: string[], theirs: string[]) {
  const numberOf = (fact: string) => /^\d+ /.exec(fact)?.[0];
  const told = new Set(listFacts(theirs).map(numberOf));
  return [ours, theirs].map((responses) => {
    let facts = listFacts(responses);
    if (!command.includes("UID")) facts = facts.filter((fact) => !/^\d+ UID /.test(fact));
    if (/^(UID )?STORE/.test(command)) facts = facts.filter((fact) => told.has(numberOf(fact)));
    // Unless they are asked for, these attributes may be left out (RFC 5258 §4).
    if (command.startsWith("LIST (")) {
      facts = facts.map((fact) => fact.replace(/\\has(no)?children,?/, "")).sort();
    }
    // FETCH responses may come before the expunges or after them, and so by other numbers.
    if (responses.some((response) => /^\* (\d+ EXPUNGE|VANISHED \d)/.test(response))) {
      facts = facts.map((fact) => fact.replace(/^\d+ /, "")).sort();
    }
    if (command.includes("THREAD REFS")) {
      facts = facts.map((fact) =>
        fact[0] === "[" ? `${JSON.parse(fact).map(show).sort()}` : fact,
      );
    }
    return facts;
  });
}

function* partsOf(body, path: number[], isTop: boolean) {
  const isMultipart = Array.isArray(body[0]);
  const own = isTop && !isMultipart ? [...path, 1] : path;
  const isMessage = body[0] === "message" && body[1] === "rfc822";
  if (!(isTop && isMultipart)) {
    yield { path: own.join("."), isMessage, isLeaf: !isMultipart && !isMessage };
  }
  if (isMessage) yield* partsOf(body[8], own, true);
  for (let at = 0; Array.isArray(body[at]); at++) yield* partsOf(body[at], [...own, at + 1], false);
}

/** The numbered parts in a response to FETCH BODYSTRUCTURE. */
export function listParts(response: string) {
  return [...partsOf(parse(response)[3][1], [], true)];
}
