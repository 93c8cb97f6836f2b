// The transports that deliver nothing: error(8), its retry, and discard(8).
import { verdict } from "../message/verdict.ts";
import type { Transport } from "./transport.ts";

const RESULTS = {
  error: { code: 550, text: "Address is undeliverable" },
  retry: { code: 450, text: "Address is not reachable at present" },
  discard: { code: 250, text: "Discarded" },
};

/** The next hop is the reason, and may start with an enhanced status code. */
export function createFixedResultTransport(type: keyof typeof RESULTS): Transport {
  const { code, text: usualText } = RESULTS[type];
  return {
    async deliver({ nextHop, recipients }) {
      const [, detail = "0.0", text] =
        /^(?:[245]\.(\d{1,3}\.\d{1,3})(?: +|$))?(.*)$/s.exec(nextHop) ?? [];
      const status = `${String(code).charAt(0)}.${detail}`;
      const result = { verdict: verdict(code, status, text || usualText, `${type} transport`) };
      return recipients.map(() => result);
    },
  };
}
