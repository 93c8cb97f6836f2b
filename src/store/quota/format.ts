import type { Quota, Usage } from "./limits.ts";

const UNITS = ["KB", "MB", "GB", "TB"];

/** In the units of the config file, where a kilobyte is 1024 bytes. */
export function formatSize(bytes: number): string {
  const power = UNITS.findLastIndex((_, index) => bytes >= 1024 ** (index + 1)) + 1;
  return `${Number((bytes / 1024 ** power).toFixed(1))}${UNITS[power - 1] ?? "B"}`;
}

/** Such as `4.5GB of 5GB, 1200 messages`. */
export function formatUsage(usage: Usage, quota: Quota): string {
  const size = formatSize(usage.bytes) + (quota.bytes ? ` of ${formatSize(quota.bytes)}` : "");
  const count = `${usage.messages}${quota.messages ? ` of ${quota.messages}` : ""}`;
  return `${size}, ${count} ${count === "1" ? "message" : "messages"}`;
}
