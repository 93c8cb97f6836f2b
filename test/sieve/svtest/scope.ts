// Which of Pigeonhole's tests do not apply to us, and why. Only a test that fails is excused.

export const FOREIGN_FILES: [RegExp, string][] = [
  [/\/(plugins|metadata|extlists|vnd\.dovecot\/(report|environment))\//, "another extension"],
];

export function isOurSetting(name: string) {
  return /^sieve_(spamtest_|virustest_|user_email)/.test(name);
}

/** By the file and the name of the test. */
const EXCUSES: [RegExp, string][] = [];

export function excuseFor(path: string, name: string, foreignSetting: string | undefined) {
  const excuse = EXCUSES.find(([pattern]) => pattern.test(`${path}: ${name}`))?.[1];
  return excuse ?? (foreignSetting && "a setting that only Dovecot has");
}
