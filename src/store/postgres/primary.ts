// Finds the one host of the URL that takes writes.
import { type DatabaseHost, formatDatabaseHost, type StoreUrl } from "../../config/store-url.ts";
import { errorText } from "../../log/logger.ts";
import { StoreError } from "../errors.ts";
import { Link } from "./link.ts";

/** For so long a failure answers everyone, so that callers do not line up to wait for time-outs. */
const FAILURE_KEPT_MS = 200;

async function findObjection(link: Link): Promise<string | undefined> {
  const [[readOnly, synchronousCommit, encoding] = []] = await link.arrays(
    `SELECT current_setting('transaction_read_only'), current_setting('synchronous_commit'),
       current_setting('server_encoding')`,
  );
  if (readOnly === "on") return "it is a standby, or read-only";
  if (synchronousCommit === "off") return "with synchronous_commit = off, a crash would lose mail";
  return encoding === "UTF8" ? undefined : `the database must be in UTF8, not in ${encoding}`;
}

export class Primary {
  /** The one that was primary last comes first. */
  private hosts: readonly DatabaseHost[];
  private failure?: { readonly at: number; readonly error: StoreError };

  constructor(readonly url: StoreUrl) {
    this.hosts = url.hosts;
  }

  async connect(): Promise<Link> {
    const { failure } = this;
    if (failure && performance.now() - failure.at < FAILURE_KEPT_MS) throw failure.error;
    const problems: string[] = [];
    for (const host of this.hosts) {
      try {
        return await this.connectTo(host);
      } catch (error) {
        problems.push(`${formatDatabaseHost(host)}: ${errorText(error)}`);
      }
    }
    const error = new StoreError("unavailable", `cannot use PostgreSQL at ${problems.join("; ")}`);
    this.failure = { at: performance.now(), error };
    throw error;
  }

  private async connectTo(host: DatabaseHost): Promise<Link> {
    const link = await Link.open(this.url, host);
    const objection = await findObjection(link).catch(errorText);
    if (objection) {
      link.close();
      throw new Error(objection);
    }
    this.hosts = [host, ...this.hosts.filter((other) => other !== host)];
    return link;
  }
}
