// crypt(3) from the system's own library, which made these hashes in the first place. It blocks,
// so it has a thread to itself.
import { dlopen } from "bun:ffi";
import { answerRequests } from "../base/worker.ts";
import type { CryptRequest } from "./passwords.ts";

const LIBRARIES = ["libcrypt.so.1", "libcrypt.so.2"];
/** More than `struct crypt_data` takes in libxcrypt (32 KiB) or in old glibc (129 KiB). */
const SCRATCH_BYTES = 256 * 1024;

type Crypt = (password: string, setting: string) => string;

function loadCrypt(): Crypt | undefined {
  for (const library of LIBRARIES) {
    try {
      const { symbols } = dlopen(library, {
        crypt_r: { args: ["ptr", "ptr", "ptr"], returns: "cstring" },
      });
      return (password, setting) => {
        const texts = [Buffer.from(`${password}\0`), Buffer.from(`${setting}\0`)] as const;
        return String(symbols.crypt_r(...texts, scratch));
      };
    } catch {
      // The next name may be the one that this system uses.
    }
  }
  return undefined;
}

const scratch = Buffer.alloc(SCRATCH_BYTES);
const crypt = loadCrypt();

answerRequests(({ password, setting }: CryptRequest): string => {
  if (!crypt) throw new Error(`this password scheme needs the system's ${LIBRARIES.join(" or ")}`);
  const hash = crypt(password, setting);
  scratch.fill(0);
  return hash;
});
