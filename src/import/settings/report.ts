import type { Entry, Status } from "./plan.ts";

export interface Report {
  readonly config: string;
  readonly written: boolean;
  readonly settings: readonly Entry[];
  /** What `config check` still finds. */
  readonly problems: readonly string[];
}

/** What matters most comes last, where the reader is. */
const HEADINGS: readonly (readonly [Status, string])[] = [
  ["not-needed", "Not needed"],
  ["carried-over", "Carried over"],
  ["unsupported", "Unsupported"],
  ["blocking", "Unsupported, and stopping the import"],
];

function formatEntry({ place, setting, keys, notes }: Entry): string[] {
  const target = keys.length > 0 ? ` -> ${keys.join(", ")}` : "";
  return [`  ${place}: ${setting}${target}`, ...notes.map((note) => `      ${note}`)];
}

function outcome({ config, written, settings, problems }: Report): string[] {
  if (settings.some(({ status }) => status === "blocking")) {
    return [`Nothing is written to ${config}.`];
  }
  const done = written ? `Wrote ${config}` : `Would write ${config}`;
  if (problems.length === 0) return [`${done}, which passes \`config check\`.`];
  return [
    `${done}. Before it serves, it still needs this mended:`,
    ...problems.flatMap((problem) => problem.split("\n")),
  ];
}

export function formatReport(report: Report): string[] {
  const groups = HEADINGS.flatMap(([status, heading]) => {
    const entries = report.settings.filter((entry) => entry.status === status);
    return entries.length > 0
      ? [`${heading} (${entries.length})`, ...entries.flatMap(formatEntry), ""]
      : [];
  });
  return [...groups, ...outcome(report)];
}
