// Verifies another server's certificate: by its name, its fingerprint, or DANE.
import { createHash, createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { validity } from "../../../certificates/pem.ts";
import type { Config } from "../../../config/schema.ts";
import { resolveValidated, type Tlsa } from "../../../dns/validated.ts";
import type { PeerCertificates } from "../../../net/tls-session.ts";

export interface CertificateProblem {
  /** A result type of RFC 8460 §4.3. */
  readonly type: string;
  /** It follows the name of the host. */
  readonly text: string;
}

/** Gives what is wrong, if anything. */
export type CertificateCheck = (shown: PeerCertificates) => CertificateProblem | undefined;

/** By the length of the digest in hex. */
export const DIGESTS: ReadonlyMap<number, string> = new Map([
  [40, "sha1"],
  [64, "sha256"],
  [96, "sha384"],
  [128, "sha512"],
]);

function publicKeyOf(certificate: X509Certificate): Buffer {
  return certificate.publicKey.export({ type: "spki", format: "der" });
}

/** A name that starts with a dot stands for any below it. */
export function hasName(leaf: X509Certificate, name: string): boolean {
  if (isIP(name)) return leaf.checkIP(name) !== undefined;
  if (!name.startsWith(".")) return leaf.checkHost(name, { partialWildcards: false }) !== undefined;
  // Node quotes and escapes an entry that has a comma in it.
  const names = (leaf.subjectAltName ?? "").toLowerCase().split(", ");
  return names.some((entry) => /^dns:[\w*.-]+$/.test(entry) && entry.endsWith(name));
}

function nameMismatch(names: readonly string[]): CertificateProblem {
  const text = `has a certificate that is not for ${[...new Set(names)].join(" or ")}`;
  return { type: "certificate-host-mismatch", text };
}

/** A trusted chain, for one of `names`. */
export function byAuthority(names: readonly string[]): CertificateCheck {
  return ({ chain: [leaf], chainProblem }) => {
    if (!leaf || chainProblem) {
      const isExpired = chainProblem?.includes("expired");
      return {
        type: isExpired ? "certificate-expired" : "certificate-not-trusted",
        text: `has a certificate that fails the check: ${chainProblem}`,
      };
    }
    return names.some((name) => hasName(leaf, name)) ? undefined : nameMismatch(names);
  };
}

/** Each is a digest, in lower-case hex, of the certificate or of its public key. */
export function byFingerprint(fingerprints: readonly string[]): CertificateCheck {
  return ({ chain: [leaf] }) => {
    const forms = leaf ? [leaf.raw, publicKeyOf(leaf)] : [];
    const matches = (wanted: string): boolean =>
      forms.some((form) => {
        const hash = createHash(DIGESTS.get(wanted.length) ?? "sha256");
        return hash.update(form).digest("hex") === wanted;
      });
    if (fingerprints.some(matches)) return undefined;
    const text = `has a certificate with another fingerprint: ${leaf?.fingerprint256}`;
    return { type: "validation-failure", text };
  };
}

// DANE for SMTP (RFC 7672).

const TRUST_ANCHOR = 2;
const END_ENTITY = 3;
const WHOLE_CERTIFICATE = 0;
const PUBLIC_KEY = 1;
const EXACT = 0;
/** By matching type. */
const HASHES = new Map([
  [1, { name: "sha256", length: 32 }],
  [2, { name: "sha512", length: 64 }],
]);
const SERVER_AUTHENTICATION = "1.3.6.1.5.5.7.3.1";

interface TlsaSet {
  /** The name that they were found under, which is also the one to ask the server for (§8.1). */
  readonly base: string;
  readonly records: readonly Tlsa[];
}

/** §2.2.2. A host whose address is not signed is not asked for TLSA, on which some servers choke. */
async function findBases(dns: Config["dns"], host: string): Promise<string[]> {
  const { isSecure, finalName } = await resolveValidated(dns, host, "A");
  if (isSecure) return [...new Set([finalName, host])];
  if (finalName === host) return [];
  return (await resolveValidated(dns, host, "CNAME")).isSecure ? [host] : [];
}

/** Undefined if the host has no signed records. Throws a DnsError if that cannot be known. */
export async function findTlsa(
  dns: Config["dns"],
  host: string,
  port: number,
): Promise<TlsaSet | undefined> {
  for (const base of await findBases(dns, host)) {
    const { isSecure, records } = await resolveValidated(dns, `_${port}._tcp.${base}`, "TLSA");
    if (isSecure && records.length > 0) return { base, records };
  }
  return undefined;
}

/** §3.1.3: the usages that lean on the public authorities are not for SMTP. */
export function isUsable({ usage, selector, matchingType, certificate }: Tlsa): boolean {
  const fits = matchingType === EXACT || HASHES.get(matchingType)?.length === certificate.length;
  return (usage === TRUST_ANCHOR || usage === END_ENTITY) && selector <= PUBLIC_KEY && fits;
}

export function formatTlsa({ usage, selector, matchingType, certificate }: Tlsa): string {
  return `${usage} ${selector} ${matchingType} ${certificate.toString("hex")}`;
}

function matches(record: Tlsa, certificate: X509Certificate): boolean {
  const data = record.selector === PUBLIC_KEY ? publicKeyOf(certificate) : certificate.raw;
  const hash = HASHES.get(record.matchingType);
  return record.certificate.equals(hash ? createHash(hash.name).update(data).digest() : data);
}

/** An anchor that is in the DNS in full need not be in the chain (RFC 7671 §5.2.2). */
function keyIn({ selector, matchingType, certificate }: Tlsa): KeyObject[] {
  if (matchingType !== EXACT) return [];
  try {
    if (selector === WHOLE_CERTIFICATE) return [new X509Certificate(certificate).publicKey];
    return [createPublicKey({ key: certificate, format: "der", type: "spki" })];
  } catch {
    return [];
  }
}

/** The certificates from the leaf up to the one that an anchor has signed. */
function pathToAnchor(
  chain: readonly X509Certificate[],
  anchors: readonly Tlsa[],
): X509Certificate[] | undefined {
  const keys = anchors.flatMap(keyIn);
  for (const [index, certificate] of chain.entries()) {
    const path = chain.slice(0, index + 1);
    if (keys.some((key) => certificate.verify(key))) return path;
    const issuer = chain[index + 1];
    if (!issuer?.ca || !certificate.verify(issuer.publicKey)) return undefined;
    if (anchors.some((anchor) => matches(anchor, issuer))) return path;
  }
  return undefined;
}

const NO_MATCH: CertificateProblem = {
  type: "validation-failure",
  text: "has a certificate that matches none of its TLSA records",
};

/** `records` are usable ones. */
export function byTlsa(
  records: readonly Tlsa[],
  names: readonly string[],
  now: number,
): CertificateCheck {
  const withUsage = (wanted: number): Tlsa[] => records.filter(({ usage }) => usage === wanted);
  return ({ chain }) => {
    const [leaf] = chain;
    if (!leaf) return NO_MATCH;
    // §3.1.1: neither names nor dates count.
    if (withUsage(END_ENTITY).some((record) => matches(record, leaf))) return undefined;

    const path = pathToAnchor(chain, withUsage(TRUST_ANCHOR));
    if (!path) return NO_MATCH;
    if (path.map(validity).some(({ from, to }) => !(from <= now && now <= to))) {
      return { type: "certificate-expired", text: "has a certificate that is out of date" };
    }
    if (leaf.keyUsage?.length && !leaf.keyUsage.includes(SERVER_AUTHENTICATION)) {
      return { type: "validation-failure", text: "has a certificate that is not for a server" };
    }
    return names.some((name) => hasName(leaf, name)) ? undefined : nameMismatch(names);
  };
}
