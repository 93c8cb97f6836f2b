// A vacation reply as a Sieve script. Its first line holds the form that it was made from.
import { z } from "zod";

const day = z.union([z.literal(""), z.iso.date()], "Write dates as in 2026-07-31.");

export const vacationSchema = z.object({
  enabled: z.boolean(),
  subject: z.string().regex(/^\P{Cc}{0,200}$/u, "The subject is one line of up to 200 characters."),
  text: z.string().regex(/^[\P{Cc}\n\t]{0,4000}$/u, "The reply is text of up to 4,000 characters."),
  /** The first and last day, or empty. */
  from: day,
  until: day,
});

export type Vacation = z.output<typeof vacationSchema>;

const MARK = "# Written by the web page: ";

function quote(text: string): string {
  return `"${text.replace(/["\\]/g, "\\$&")}"`;
}

export function writeScript(vacation: Vacation): string {
  const { enabled, subject, text, from, until } = vacation;
  const conditions = [
    String(enabled),
    from && `currentdate :value "ge" "date" "${from}"`,
    until && `currentdate :value "le" "date" "${until}"`,
  ];
  const lines = [
    MARK + JSON.stringify(vacation),
    'require ["vacation", "date", "relational"];',
    `if allof (${conditions.filter(Boolean).join(", ")}) {`,
    `  vacation :days 7 ${subject && `:subject ${quote(subject)} `}${quote(text)};`,
    "}",
    "",
  ];
  return lines.join("\n").replaceAll("\n", "\r\n");
}

/** Undefined unless the script is just as `writeScript` made it. */
export function readScript(source: string): Vacation | undefined {
  try {
    const vacation = vacationSchema.parse(
      JSON.parse(source.slice(MARK.length, source.indexOf("\r\n"))),
    );
    return writeScript(vacation) === source ? vacation : undefined;
  } catch {
    return undefined;
  }
}
