import { scratchFolder } from "../../support/folder.ts";
import { run } from "./programs.ts";

/** A new authority, and a certificate from it for `name` and loopback. For `using`. */
export async function issueCertificate(name: string) {
  const folder = scratchFolder();
  const [ca, caKey, cert, key] = ["ca", "ca-key", "cert", "key"].map((file) =>
    folder.join(`${file}.pem`),
  );
  const request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(" ");
  await run([...request, "-subj", "/CN=Test authority", "-keyout", caKey, "-out", ca]);
  await run([
    ...request,
    ...["-subj", `/CN=${name}`, "-keyout", key, "-out", cert, "-CA", ca, "-CAkey", caKey],
    ...["-addext", `subjectAltName=DNS:${name},DNS:localhost,IP:127.0.0.1`],
    ...["-addext", "basicConstraints=CA:FALSE"],
  ]);
  return { ca, cert, key, [Symbol.dispose]: folder[Symbol.dispose] };
}
