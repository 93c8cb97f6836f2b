import type { TableType } from "../config/table-name.ts";
import { openAliasFile, openIncludeFile } from "./alias-file.ts";
import type { SqlEngine } from "./clients/sql-template.ts";
import { openInline, openStatic, openTextFile } from "./fixed.ts";
import { openCidr } from "./patterns/cidr.ts";
import { openSocketmap, openTcp } from "./services/sockets.ts";
import { openUrl } from "./services/url.ts";
import type { OpenBackend } from "./table.ts";

interface TypeOfTable {
  readonly isPattern: boolean;
  /** Libraries are loaded only for the types in use. */
  load(): Promise<OpenBackend> | OpenBackend;
}

const textFile: TypeOfTable = { isPattern: false, load: () => openTextFile };

function sql(engine: SqlEngine): TypeOfTable {
  return {
    isPattern: false,
    load: async () => (await import("./queries/sql.ts")).sqlOpener(engine),
  };
}

export const TYPES: Record<TableType, TypeOfTable> = {
  texthash: textFile,
  hash: textFile,
  btree: textFile,
  lmdb: textFile,
  cdb: textFile,
  aliases: { isPattern: false, load: () => openAliasFile },
  include: { isPattern: false, load: () => openIncludeFile },
  inline: { isPattern: false, load: () => openInline },
  static: { isPattern: false, load: () => openStatic },
  cidr: { isPattern: true, load: () => openCidr },
  regexp: { isPattern: true, load: async () => (await import("./patterns/regexp.ts")).openRegexp },
  pcre: { isPattern: true, load: async () => (await import("./patterns/regexp.ts")).openPcre },
  sqlite: sql("sqlite"),
  pgsql: sql("postgres"),
  mysql: sql("mysql"),
  ldap: { isPattern: false, load: async () => (await import("./queries/ldap.ts")).openLdap },
  socketmap: { isPattern: true, load: () => openSocketmap },
  tcp: { isPattern: true, load: () => openTcp },
  url: { isPattern: false, load: () => openUrl },
};
