import { expect, test } from "bun:test";
import { dkimBody } from "mailauth/lib/dkim/body/index.js";
import { BodyHash } from "../../src/authenticity/body-hash.ts";
import { seededRandom } from "../support/random.ts";

function digest(hash, chunks: Buffer[]) {
  for (const chunk of chunks) hash.update(chunk);
  return hash.digest("base64");
}

test.each(["simple", "relaxed"])("%s: agrees with mailauth, however the body is split", (form) => {
  const random = seededRandom();
  for (let round = 0; round < 3000; round++) {
    const text = random.text(["a", "é", " ", "\t", "\r", "\r\n", "\r\n", "--b"], 12);
    const body = Buffer.from(text);
    const limit = random.pick([undefined, undefined, random.below(12)]);
    const ours = digest(new BodyHash(form === "relaxed", "sha256", limit), random.split(body, 4));
    expect([text, ours]).toEqual([text, digest(dkimBody(form, "sha256", limit), [body])]);
  }
});

test("a multipart body with a stray CR has one hash at every split position", () => {
  const body = Buffer.from("--b\r\n\r\none \t two \r\n\r\n--b\r\n\r\nx\ry \r \r\n--b--\r\n\r\n");
  const canonical = "--b\r\n\r\none two\r\n\r\n--b\r\n\r\nx\ry \r\r\n--b--\r\n";
  for (let at = 0; at <= body.length; at++) {
    const chunks = [body.subarray(0, at), body.subarray(at)];
    expect(digest(new BodyHash(true, "sha256"), chunks)).toBe(Bun.SHA256.hash(canonical, "base64"));
  }
});

test("a long run of empty lines counts once text follows it", () => {
  const chunks = [Buffer.alloc(200_000, "\r\n"), Buffer.from("end\r\n")];
  const expected = Bun.SHA256.hash(Buffer.concat(chunks), "base64");
  expect(digest(new BodyHash(true, "sha256"), chunks)).toBe(expected);
});
