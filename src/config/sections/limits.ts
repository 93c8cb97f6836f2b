import { z } from "zod";
import { parseAddressKey } from "../../message/address.ts";
import { count, duration } from "../values.ts";

const limit = count(0, 1_000_000_000);

const byUser = z.record(z.string(), limit).transform((table, context) => {
  const byName = new Map<string, number>();
  for (const [name, recipients] of Object.entries(table)) {
    const key = parseAddressKey(name);
    const message = 'expected a user such as "alice@example.org"';
    if (key) byName.set(key, recipients);
    else context.issues.push({ code: "custom", message, path: [name], input: name });
  }
  return byName;
});

export const limitsSection = z
  .strictObject({
    connections: limit
      .default(50)
      .describe("Open connections of one client that have not logged in. 0 is no limit."),
    user_connections: limit
      .default(100)
      .describe("Connections of one user to one listener, at most half of it. 0 is no limit."),
    connection_rate: limit.default(600).describe("Connections of one client in a minute."),
    tls_rate: limit.default(600).describe("TLS handshakes of one client in a minute."),
    message_rate: limit.default(1200).describe("Messages of one client in a minute."),
    recipient_rate: limit.default(6000).describe("Recipients of one client in a minute."),
    error_delay: duration("0", "30s")
      .prefault("1s")
      .describe("The pause before each SMTP refusal, once a client has made ten errors."),
    daily_recipients: limit
      .default(2000)
      .describe("Recipients that one user may send to in a day. 0 is no limit."),
    daily_recipients_by_user: byUser.prefault({}).describe("The same, for single users."),
  })
  .prefault({});
