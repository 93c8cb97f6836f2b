import { StoreRefusal } from "../errors.ts";

/** RFC 1939 §7 */
export function checkUidl(uidl: string | undefined): string | null {
  if (uidl === undefined || /^[\x21-\x7e]{1,70}$/.test(uidl)) return uidl ?? null;
  throw new StoreRefusal("cannot", "A UIDL has 1 to 70 visible ASCII characters");
}
