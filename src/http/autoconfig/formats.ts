// The same settings for three families of mail programs.
import { createHash } from "node:crypto";
import { type Address, formatAddress } from "../../message/address.ts";
import { bestServers, type MailServer } from "./servers.ts";

const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';
const OUTLOOK_SCHEMAS = "http://schemas.microsoft.com/exchange/autodiscover";

/** `content` is text, or the elements within. */
function element(tag: string, content: string | number | readonly string[]): string {
  const [name] = tag.split(" ");
  if (typeof content !== "object") return `<${tag}>${Bun.escapeHTML(content)}</${name}>`;
  return `<${tag}>\n${content.join("\n").replace(/^/gm, "  ")}\n</${name}>`;
}

function forMail(servers: readonly MailServer[]): MailServer[] {
  return servers.filter(({ protocol }) => protocol !== "managesieve");
}

/** draft-ietf-mailmaint-autoconfig */
export function thunderbirdConfig(domain: string, servers: readonly MailServer[]): string {
  const entries = forMail(servers).map(({ protocol, host, port, implicitTls }) =>
    element(`${protocol === "smtp" ? "outgoing" : "incoming"}Server type="${protocol}"`, [
      element("hostname", host),
      element("port", port),
      element("socketType", implicitTls ? "SSL" : "STARTTLS"),
      element("authentication", "password-cleartext"),
      element("username", "%EMAILADDRESS%"),
    ]),
  );
  const provider = element(`emailProvider id="${Bun.escapeHTML(domain)}"`, [
    element("domain", domain),
    element("displayName", domain),
    element("displayShortName", domain),
    ...entries,
  ]);
  return `${DECLARATION}${element('clientConfig version="1.1"', [provider])}\n`;
}

function autodiscover(response: string): string {
  const root = `Autodiscover xmlns="${OUTLOOK_SCHEMAS}/responseschema/2006"`;
  return `${DECLARATION}${element(root, [response])}\n`;
}

/** MS-OXDSCLI, in which "TLS" means STARTTLS. */
export function outlookConfig(address: Address, servers: readonly MailServer[]): string {
  const protocols = bestServers(forMail(servers)).map(({ protocol, host, port, implicitTls }) =>
    element("Protocol", [
      element("Type", protocol.toUpperCase()),
      element("Server", host),
      element("Port", port),
      element("DomainRequired", "off"),
      element("LoginName", formatAddress(address)),
      element("SPA", "off"),
      implicitTls ? element("SSL", "on") : element("Encryption", "TLS"),
      element("AuthRequired", "on"),
    ]),
  );
  const account = [element("AccountType", "email"), element("Action", "settings"), ...protocols];
  const response = `Response xmlns="${OUTLOOK_SCHEMAS}/outlook/responseschema/2006a"`;
  return autodiscover(element(response, [element("Account", account)]));
}

export function outlookError(code: number, message: string): string {
  const error = element("Error", [element("ErrorCode", code), element("Message", message)]);
  return autodiscover(element("Response", [error]));
}

type Property = string | number | boolean | readonly Properties[];
type Properties = { readonly [key: string]: Property };

function formatProperty(value: Property): string {
  if (typeof value === "boolean") return `<${value}/>`;
  if (typeof value === "object") return element("array", value.map(formatProperties));
  return element(typeof value === "number" ? "integer" : "string", value);
}

function formatProperties(properties: Properties): string {
  const pairs = Object.entries(properties);
  return element(
    "dict",
    pairs.flatMap(([key, value]) => [element("key", key), formatProperty(value)]),
  );
}

/** The same for the same address, so that installing a profile again replaces it. */
function payload(type: string, address: Address): Properties {
  const hash = createHash("sha256")
    .update(`${type} ${formatAddress(address)}`)
    .digest("hex");
  const uuid = hash.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, "$1-$2-8$3-8$4-$5");
  return {
    PayloadType: type,
    PayloadVersion: 1,
    PayloadUUID: uuid.toUpperCase(),
    PayloadIdentifier: `${address.domain.split(".").reverse().join(".")}.${uuid}`,
    PayloadDisplayName: formatAddress(address),
  };
}

function appleServer(side: string, { host, port }: MailServer, user: string): Properties {
  return {
    [`${side}MailServerHostName`]: host,
    [`${side}MailServerPortNumber`]: port,
    [`${side}MailServerUseSSL`]: true,
    [`${side}MailServerAuthentication`]: "EmailAuthPassword",
    [`${side}MailServerUsername`]: user,
  };
}

/** Undefined without both a way to read and a way to send, which a profile must name. */
export function appleProfile(address: Address, servers: readonly MailServer[]): string | undefined {
  const incoming = forMail(servers).find(({ protocol }) => protocol !== "smtp");
  const outgoing = servers.find(({ protocol }) => protocol === "smtp");
  if (!incoming || !outgoing) return undefined;
  const user = formatAddress(address);
  const account = {
    ...payload("com.apple.mail.managed", address),
    EmailAccountDescription: user,
    EmailAccountType: incoming.protocol === "imap" ? "EmailTypeIMAP" : "EmailTypePOP",
    EmailAddress: user,
    ...appleServer("Incoming", incoming, user),
    ...appleServer("Outgoing", outgoing, user),
    OutgoingPasswordSameAsIncomingPassword: true,
  };
  const profile = { ...payload("Configuration", address), PayloadContent: [account] };
  const type = '"-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd"';
  const list = element('plist version="1.0"', [formatProperties(profile)]);
  return `${DECLARATION}<!DOCTYPE plist PUBLIC ${type}>\n${list}\n`;
}
