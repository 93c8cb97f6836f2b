/** Dovecot's name for it, so that a loop through one of its servers is seen as well. */
export const REDIRECT_FIELD = "X-Sieve-Redirected-From";

const SERVER_FIELD =
  /^(?:received(?:-spf)?|return-path|delivered-to|x-original-to|dkim-signature|arc-.*|.*authentication-results|x-junk-score|x-pillarbox-.*|x-sieve(?:-.*)?)$/i;

/** Readers and our own checks believe these, so no user's script may write them. */
export function isServerField(name: string): boolean {
  return SERVER_FIELD.test(name);
}
