import { z } from "zod";
import { type Network, parseNetwork } from "../../message/ip.ts";
import { listOf, parsed } from "../values.ts";

const KEYWORDS = [
  ...["PIPELINING", "SIZE", "STARTTLS", "AUTH", "ETRN", "XVERP", "XCLIENT", "XFORWARD"],
  ...["ENHANCEDSTATUSCODES", "8BITMIME", "DSN", "SMTPUTF8", "CHUNKING", "REQUIRETLS"],
];

export const ehloKeywords = listOf(
  parsed(`one of ${KEYWORDS.join(", ")}`, (text) =>
    KEYWORDS.find((keyword) => keyword === text.toUpperCase()),
  ),
);

export const ehloKeywordsByNetwork = z
  .record(z.string(), ehloKeywords)
  .transform((table, context) =>
    Object.entries(table).flatMap(
      ([text, keywords]): { network: Network; keywords: string[] }[] => {
        const network = parseNetwork(text);
        if (network) return [{ network, keywords }];
        const message = 'expected an IP address or a network such as "192.0.2.0/24"';
        context.issues.push({ code: "custom", message, path: [text], input: text });
        return [];
      },
    ),
  );
