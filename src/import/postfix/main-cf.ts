import { hostname } from "node:os";
import { join } from "node:path";
import { listItems } from "../../config/table-name.ts";
import { errorText } from "../../log/logger.ts";
import { lineError, logicalLines } from "../../tables/text-file.ts";
import { locateFile, readSettingsFile } from "../settings/files.ts";
import { type Setting, unwritten } from "../settings/plan.ts";
import { expand } from "./expand.ts";

const MAX_DEPTH = 100;

/** Postfix's defaults, where the import depends on one or a value often names one. */
const DEFAULTS: Readonly<Record<string, string>> = {
  compatibility_level: "0",
  queue_directory: "/var/spool/postfix",
  data_directory: "/var/lib/postfix",
  mail_name: "Postfix",
  myorigin: "$myhostname",
  mydestination: "$myhostname, localhost.$mydomain, localhost",
  inet_interfaces: "all",
  inet_protocols: "all",
  alias_maps: "hash:/etc/aliases",
  allow_mail_to_commands: "alias, forward",
  allow_mail_to_files: "alias, forward",
  forward_path: "$home/.forward",
  virtual_alias_maps: "$virtual_maps",
  virtual_alias_domains: "$virtual_alias_maps",
  virtual_mailbox_domains: "$virtual_mailbox_maps",
  message_size_limit: "10240000",
  smtpd_tls_key_file: "$smtpd_tls_cert_file",
  smtpd_tls_eckey_file: "$smtpd_tls_eccert_file",
  smtp_tls_key_file: "$smtp_tls_cert_file",
  milter_default_action: "tempfail",
  postscreen_greet_wait: "6s",
};

/** The parameters of main.cf, or those of one service, whose `-o` options lie over them. */
export class Parameters {
  /** Each line, with its value expanded. */
  readonly settings: Setting[];
  /** The names that some value refers to. */
  readonly referred = new Set<string>();
  private readonly raw: ReadonlyMap<string, Setting>;
  private readonly values = new Map<string, string>();
  private readonly known = new Map<string, Setting>();

  constructor(
    readonly folder: string,
    written: readonly Setting[],
    private readonly main?: Parameters,
  ) {
    this.raw = new Map([...(main?.raw ?? []), ...written.map((one) => [one.name, one] as const)]);
    this.settings = written.map((one) => ({ ...one, value: this.expanded(one.name, []) }));
    for (const setting of this.settings) this.known.set(setting.name, setting);
  }

  static async read(folder: string): Promise<Parameters> {
    const path = join(folder, "main.cf");
    // A line that is continued keeps one blank where it broke.
    const text = (await readSettingsFile(path)).replace(/^[ \t]+/gm, " ").replace(/[ \t]$/gm, "");
    const written = logicalLines(text, path).map((line) => {
      const [, name, value = ""] = /^([^\s=]+)\s*=\s*(.*)$/s.exec(line.text) ?? [];
      if (!name) throw lineError(line, "expected name = value");
      return { name, value, place: line.rule };
    });
    return new Parameters(folder, written);
  }

  /** The line that counts, or else the default. */
  get(name: string): Setting {
    const setting = this.known.get(name) ?? this.inherit(name);
    this.known.set(name, setting);
    return setting;
  }

  written(name: string): Setting | undefined {
    return this.raw.has(name) ? this.get(name) : undefined;
  }

  text(name: string): string {
    return this.expanded(name, []);
  }

  path(written: string): string {
    return locateFile(written, this.folder, "/etc/postfix");
  }

  /** A line of main.cf has another value for a service, if it names what an option changes. */
  private inherit(name: string): Setting {
    const value = this.text(name);
    const general = this.main?.get(name) ?? unwritten(name, value);
    return general.value === value ? general : { ...general, value };
  }

  private defaultOf(name: string, trail: readonly string[]): string {
    if (name === "config_directory") return this.folder.replaceAll("$", "$$$$");
    if (name === "myhostname") {
      if (hostname().includes(".")) return hostname();
      return `${hostname()}.${this.raw.has("mydomain") ? "$mydomain" : "localdomain"}`;
    }
    if (name === "mydomain") {
      return /\.(.+)/.exec(this.expanded("myhostname", trail))?.[1] ?? "localdomain";
    }
    return Object.hasOwn(DEFAULTS, name) ? (DEFAULTS[name] as string) : "";
  }

  private expanded(name: string, trail: readonly string[]): string {
    const done = this.values.get(name);
    if (done !== undefined) return done;
    const raw = this.raw.get(name);
    const lookup = (inner: string): string => {
      // proxy_read_maps names every table, and uses none.
      if (raw && !name.startsWith("proxy_")) (this.main ?? this).referred.add(inner);
      return this.expanded(inner, [...trail, name]);
    };
    try {
      if (trail.includes(name) || trail.length > MAX_DEPTH) throw new Error("it refers to itself");
      const value = expand(raw?.value ?? this.defaultOf(name, [...trail, name]), lookup).trim();
      // Braces that do not pair up are refused here, where the line is known.
      if (/_(?:maps|checks|restrictions|milters|domains)$/.test(name)) listItems(value);
      this.values.set(name, value);
      return value;
    } catch (error) {
      if (!raw || (error as Error).cause) throw error;
      throw new Error(`${raw.place}: ${name}: ${errorText(error)}`, { cause: error });
    }
  }
}
