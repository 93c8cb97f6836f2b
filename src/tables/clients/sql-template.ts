// Turns a query with variables, as Postfix and Dovecot take them, into one with bound parameters.

export type SqlEngine = "sqlite" | "postgres" | "mysql";

export interface SqlTemplate {
  /** With the engine's placeholders. */
  readonly text: string;
  /** For each placeholder, text such as `%u@%d` that the caller expands to get its value. */
  readonly parameters: readonly string[];
}

const COMMENT = String.raw`--[^\n]*|/\*.*?\*/`;
const QUOTED = `'(?:[^']|'')*'|"(?:[^"]|"")*"`;
const QUOTED_WITH_ESCAPES = String.raw`'(?:[^'\\]|''|\\.)*'|"(?:[^"\\]|""|\\.)*"`;

function unquote(literal: string, hasEscapes: boolean): string {
  const quote = literal.charAt(0);
  const text = literal.slice(1, -1).replaceAll(quote + quote, quote);
  return hasEscapes ? text.replace(/\\(['"\\])/g, "$1") : text;
}

/**
 * `variable` matches one variable, such as `/%[sud]/`; `%%` stands for `%`. A string with variables
 * in it becomes one parameter as a whole, so no value is ever part of the query's text.
 */
export function parseSqlTemplate(query: string, engine: SqlEngine, variable: RegExp): SqlTemplate {
  const quoted = engine === "mysql" ? QUOTED_WITH_ESCAPES : QUOTED;
  const tokens = new RegExp(`${COMMENT}|(?:\\bE(?='))?(?:${quoted})|%%|${variable.source}`, "gs");
  const parameters: string[] = [];
  const text = query.replace(tokens, (token) => {
    if (/^(--|\/\*)/.test(token)) return token;
    if (token.replaceAll("%%", "").search(variable) < 0) return token.replaceAll("%%", "%");
    const literal = token.replace(/^E'/, "'");
    if (engine === "postgres" && literal.startsWith('"')) {
      throw new Error("a variable cannot be part of the name of a table or column");
    }
    const hasEscapes = engine === "mysql" || literal !== token;
    parameters.push(/^['"]/.test(literal) ? unquote(literal, hasEscapes) : token);
    return engine === "postgres" ? `$${parameters.length}` : "?";
  });
  return { text, parameters };
}
