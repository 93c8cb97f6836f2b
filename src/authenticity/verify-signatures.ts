// DKIM (RFC 6376) and ARC (RFC 8617), which share one pass over the body.
import { arc } from "mailauth/lib/arc/index.js";
import {
  DkimVerifier,
  type Signature,
  type SignatureResult,
} from "mailauth/lib/dkim/dkim-verifier.js";
import { normalizeDomain } from "../message/address.ts";
import type { HeaderField } from "../message/header.ts";
import { BodyHash } from "./body-hash.ts";
import type { Lookup } from "./lookups.ts";
import type { DkimResult } from "./results.ts";

const MAX_SIGNATURES = 10;
// The work for a signature is the length of its `h=` times the number of fields.
const MAX_SIGNATURE_SIZE = 8 * 1024;
const MAX_FIELDS = 1000;

const SIGNATURE_FIELD = /^(dkim-signature|arc-(seal|message-signature|authentication-results))$/;

export interface SignatureResults {
  readonly dkim: DkimResult[];
  readonly arc: string;
}

class BoundedVerifier extends DkimVerifier {
  private dkimSignatures = 0;

  protected override prepareSignature(signature: Signature): void {
    const isSurplus = signature.type === "DKIM" && ++this.dkimSignatures > MAX_SIGNATURES;
    if (isSurplus || signature.original.length > MAX_SIGNATURE_SIZE)
      signature.skip = "over a limit";
    else super.prepareSignature(signature);
  }

  protected override addBodyHash(form: string, algorithm: string, limit: number | ""): string {
    const key = `${form}:${algorithm}:${limit}`;
    const hash = algorithm === "sha1" ? "sha1" : "sha256";
    this.bodyHashes.set(
      key,
      new BodyHash(form === "relaxed", hash, limit === "" ? undefined : limit),
    );
    return key;
  }
}

function describe(found: SignatureResult, fromFields: number): DkimResult {
  const { result, comment, underSized } = found.status;
  const identity = {
    domain: normalizeDomain(found.signingDomain ?? ""),
    selector: normalizeDomain(found.selector ?? ""),
    signature: String(found.signature ?? ""),
  };
  // mailauth says neutral, where RFC 8601 §2.7.1 has fail.
  if (comment === "body hash did not verify")
    return { ...identity, result: "fail", reason: comment };
  if (result !== "pass") return { ...identity, result, reason: comment };

  // Anyone can add to a genuine message what its signature leaves out (RFC 6376 §8.2, §8.15).
  if (underSized) return { ...identity, result: "policy", reason: "body is only partly signed" };
  const signedFrom = found.signingHeaders?.keys.split(": ").filter((name) => name === "from") ?? [];
  if (signedFrom.length < fromFields) {
    return { ...identity, result: "policy", reason: "a From field is not signed" };
  }
  return { ...identity, result };
}

export async function verifySignatures(
  fields: readonly HeaderField[],
  body: AsyncIterable<Buffer>,
  { resolver, now }: { resolver: Lookup; now: number },
): Promise<SignatureResults> {
  if (!fields.some(({ name }) => SIGNATURE_FIELD.test(name))) {
    return { dkim: [{ result: "none" }], arc: "none" };
  }
  if (fields.length > MAX_FIELDS) {
    return { dkim: [{ result: "policy", reason: "too many header fields" }], arc: "none" };
  }

  // RFC 8301 §3.1 forbids SHA-1.
  const verifier = new BoundedVerifier({ resolver, curTime: new Date(now), rejectRsaSha1: true });
  // It gets our reading of the header, so that what it verifies is what we judge and store.
  const parsed = fields.map(({ name, raw }) => ({
    key: name,
    casedKey: name,
    line: Buffer.from(raw.slice(0, -"\r\n".length), "latin1"),
  }));
  await verifier.messageHeaders({ parsed });
  for await (const chunk of body) await verifier.nextChunk(chunk);
  await verifier.finalChunk();

  const fromFields = fields.filter(({ name }) => name === "from").length;
  return {
    dkim: verifier.results.map((found) => describe(found, fromFields)),
    arc: (await arc(verifier.arc, { resolver })).status.result,
  };
}
