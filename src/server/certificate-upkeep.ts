import type { ServerCertificate } from "../certificates/server-certificate.ts";
import { errorText } from "../log/logger.ts";
import type { Parts } from "./parts.ts";

const LOOK_MS = 5000;

/** Follows certificates that change on disk or in the store. Returns the function that stops it. */
export function watchCertificates(
  { log, store }: Parts,
  current: () => ServerCertificate,
): () => void {
  async function look(): Promise<void> {
    const changed = await current().refresh((error) => {
      log.warn({ error: errorText(error) }, "cannot use the new certificate; the old one stays");
    });
    for (const { leaf } of changed) {
      log.info({ names: leaf.subjectAltName, expires: leaf.validTo }, "certificate changed");
    }
  }
  const timer = setInterval(look, LOOK_MS).unref();
  const unsubscribe = store.events.subscribe("certificates", look);
  return () => {
    clearInterval(timer);
    unsubscribe();
  };
}
