// The variables of queries and filters, as Dovecot writes them. Names are in lower case already.

export const VARIABLE = /%L?(?:[und]|\{(?:user|username|domain)\})/;

/** Throws for any other `%`, which would quietly find nobody. */
export function checkVariables(setting: string, template: string): void {
  const rest = template.replace(new RegExp(`%%|${VARIABLE.source}`, "g"), "");
  if (!rest.includes("%")) return;
  throw new Error(`${setting} has a variable other than %u, %n and %d; write %% for a % sign`);
}

export function namesUser(template: string): boolean {
  return /%L?(?:[un]|\{user)/.test(template.replaceAll("%%", ""));
}

/** Without this, the first row would answer for every name. */
export function requireUserVariable(setting: string, template: string): void {
  checkVariables(setting, template);
  if (!namesUser(template)) throw new Error(`expected %u or %n in ${setting}`);
}

/** `quote` makes each value safe for where it goes. */
export function expandVariables(
  template: string,
  name: string,
  quote = (value: string): string => value,
): string {
  const at = name.lastIndexOf("@");
  return template.replace(new RegExp(`%%|${VARIABLE.source}`, "g"), (variable) => {
    if (variable === "%%") return "%";
    if (/(?:n|username\})$/.test(variable)) return quote(name.slice(0, at));
    return quote(/(?:d|domain\})$/.test(variable) ? name.slice(at + 1) : name);
  });
}
