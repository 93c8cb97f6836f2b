/** What a script may require. Kept apart, so that naming them loads no interpreter. */
export const EXTENSIONS: readonly string[] = `
  body comparator-i;ascii-casemap comparator-i;ascii-numeric comparator-i;octet
  comparator-i;unicode-casemap copy date duplicate editheader encoded-character enotify envelope
  environment ereject extracttext fileinto foreverypart ihave imap4flags include index mailbox
  mailboxid mime regex reject relational spamtest spamtestplus special-use subaddress vacation
  vacation-seconds variables virustest vnd.dovecot.debug`
  .trim()
  .split(/\s+/);

const MAX_NAME_LENGTH = 128;

/** RFC 5804 §1.6. A slash is refused as well, because global scripts are files. */
export function scriptNameProblem(name: string): string | undefined {
  if (name === "" || [...name].length > MAX_NAME_LENGTH) {
    return `a script name has 1 to ${MAX_NAME_LENGTH} characters`;
  }
  if (!/[\p{Cc}\u2028\u2029\ufffd/]/u.test(name)) return undefined;
  return "a script name is UTF-8 text without slashes or control characters";
}
