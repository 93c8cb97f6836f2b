const MAX_LENGTH = 500;

/** The results in our Authentication-Results field, on one line for the log. */
export function summarizeResults(field: string): string | undefined {
  const results = field.slice(field.indexOf(";") + 1).replace(/\s+/g, " ");
  return results.trim().slice(0, MAX_LENGTH) || undefined;
}
