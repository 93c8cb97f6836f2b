import { COMMON_FLAGS, SHORT_FLAGS } from "./arguments.ts";
import type { Command, Flag } from "./command.ts";
import { COMMANDS } from "./command-table.ts";
import { columns } from "./output.ts";

function flagList(flags: Readonly<Record<string, Flag>>): string {
  const rows = Object.entries(flags).map(([name, { value, help }]): [string, string] => {
    const short = Object.keys(SHORT_FLAGS).find((letter) => SHORT_FLAGS[letter] === name);
    return [[short && `${short},`, name, value].filter(Boolean).join(" "), help];
  });
  return `Flags:\n${columns(rows)}`;
}

export function synopsis(name: string, { operands = [] }: Command): string {
  return [name, ...operands].join(" ");
}

export function commandHelp(name: string, command: Command): string {
  const paragraphs = [
    `Usage: pillarbox ${synopsis(name, command)} [FLAGS]`,
    `${command.summary}.`,
    command.details,
    flagList({ ...command.flags, ...COMMON_FLAGS }),
    `Example:\n  ${command.example}`,
  ];
  return paragraphs.filter(Boolean).join("\n\n");
}

/** Lists these commands. */
export async function overview(names: readonly string[]): Promise<string> {
  const rows: [string, string][] = [];
  let example: string | undefined;
  for (const [name, load] of Object.entries(COMMANDS)) {
    if (!names.includes(name)) continue;
    const { command } = await load();
    rows.push([synopsis(name, command), command.summary]);
    example ??= command.example;
  }
  return [
    "Usage: pillarbox COMMAND [FLAGS]",
    `Commands:\n${columns(rows)}`,
    flagList(COMMON_FLAGS),
    `Example:\n  ${example}`,
    "`pillarbox COMMAND --help` tells more.",
  ].join("\n\n");
}
