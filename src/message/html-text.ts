// The text in HTML, as it streams. This is not a sanitiser. It takes linear time and constant
// memory, which htmlparser2's parser does not. Use it through part-text.ts, which loads it lazily.
import { decodeHTMLStrict } from "entities/decode";

/** `all-text` is for searching. `own-words` leaves out the head and quotations as well. */
export type HtmlReading = "all-text" | "own-words";

interface Rules {
  /** Elements whose content is left out. */
  readonly hidden: ReadonlySet<string>;
  /** For elements whose content is left out and is no markup: what ends it. */
  readonly rawTextEnds: ReadonlyMap<string, RegExp>;
  separatesWords(tag: string): boolean;
}

const INLINE = new Set("a b big em font i s small span strong sub sup u".split(" "));

const RULES: Record<HtmlReading, Rules> = {
  "all-text": {
    hidden: new Set(),
    rawTextEnds: new Map(Object.entries({ script: /<\/script/gi, style: /<\/style/gi })),
    separatesWords: (tag) => /^(?:br|p|div|tr|td|th|li|h\d)$/.test(tag),
  },
  // Learned junk tokens are made from this reading, and taking a lesson back makes them again.
  "own-words": {
    hidden: new Set(["head", "script", "style", "title", "blockquote"]),
    rawTextEnds: new Map(),
    separatesWords: (tag) => !INLINE.has(tag),
  },
};

const MARKUP_START = /<!--|<[!?]|<(\/?)([a-z][a-z\d]{0,11})/gi;
const TAG_END = />/g;
const COMMENT_END = /-->/g;
const ENTITY = /&(?:#\d{1,7}|#x[\da-f]{1,6}|[a-z][a-z\d]{1,31});/gi;
/** These only guide line breaking and ligatures, and would keep words from matching. */
const LAYOUT_ENTITIES: ReadonlyMap<string, string> = new Map(
  Object.entries({ "&nbsp;": " ", "&shy;": "", "&zwnj;": "", "&zwj;": "" }),
);

// What the next piece may complete. Neither is longer than MAX_UNFINISHED.
const UNFINISHED_MARKUP = /(?:<[!/]?[a-z\d-]{0,12}|--?)$/i;
const UNFINISHED_ENTITY = /&[#a-z\d]{0,32}$/i;
const MAX_UNFINISHED = 33;

function splitUnfinished(text: string, unfinished: RegExp): [finished: string, rest: string] {
  const rest = unfinished.exec(text.slice(-MAX_UNFINISHED))?.[0] ?? "";
  return [text.slice(0, text.length - rest.length), rest];
}

function decodeEntities(text: string): string {
  return text.replace(ENTITY, (entity) => LAYOUT_ENTITIES.get(entity) ?? decodeHTMLStrict(entity));
}

/** The HTML may be cut off anywhere, and the text does not depend on where it is split. */
export class HtmlText {
  private readonly rules: Rules;
  /** Everything is skipped until each of these has been found, in order. */
  private awaited: RegExp[] = [];
  private hiddenDepth = 0;
  private heldHtml = "";
  private heldText = "";

  constructor(reading: HtmlReading) {
    this.rules = RULES[reading];
  }

  write(piece: string): string {
    const [html, heldHtml] = splitUnfinished(this.heldHtml + piece, UNFINISHED_MARKUP);
    const [text, heldText] = splitUnfinished(this.heldText + this.strip(html), UNFINISHED_ENTITY);
    this.heldHtml = heldHtml;
    this.heldText = heldText;
    return decodeEntities(text);
  }

  end(): string {
    return decodeEntities(this.heldText + this.strip(this.heldHtml));
  }

  private strip(html: string): string {
    let text = "";
    let position = 0;
    for (;;) {
      const [awaited] = this.awaited;
      const pattern = awaited ?? MARKUP_START;
      pattern.lastIndex = position;
      const match = pattern.exec(html);
      if (!awaited && this.hiddenDepth === 0) text += html.slice(position, match?.index);
      if (!match) return text;
      position = pattern.lastIndex;
      if (awaited) this.awaited.shift();
      else text += this.startMarkup(match);
    }
  }

  /** Returns the text that stands for it. */
  private startMarkup([start, slash, written]: RegExpExecArray): string {
    this.awaited = [start === "<!--" ? COMMENT_END : TAG_END];
    if (written === undefined) return "";
    const { hidden, rawTextEnds, separatesWords } = this.rules;
    const tag = written.toLowerCase();
    const rawTextEnd = slash ? undefined : rawTextEnds.get(tag);
    if (rawTextEnd) this.awaited.push(rawTextEnd, TAG_END);
    // The end tag of the head may be left out.
    if (tag === "body") this.hiddenDepth = 0;
    if (hidden.has(tag)) this.hiddenDepth = Math.max(0, this.hiddenDepth + (slash ? -1 : 1));
    return separatesWords(tag) ? " " : "";
  }
}
