import { z } from "zod";
import { count, duration, listOf, network, size } from "../values.ts";
import { ehloKeywordsByNetwork } from "./ehlo-keywords.ts";

export const smtpSection = z
  .strictObject({
    trusted_networks: listOf(network)
      .prefault([])
      .describe("Clients that may relay without a login. Their mail is signed, not checked."),
    max_message_size: size("1KB", "2GB")
      .prefault("50MB")
      .describe("The largest message taken, by SMTP or IMAP."),
    max_recipients: count(1, 10_000).default(1000).describe("Recipients of one message."),
    idle_timeout: duration("100ms", "1h")
      .prefault("5m")
      .describe("How long a client may stay silent."),
    xclient_networks: listOf(network)
      .prefault([])
      .describe("Proxies that may use XCLIENT, and so pass for any client and any user."),
    xforward_networks: listOf(network)
      .prefault([])
      .describe("Clients that may use XFORWARD, to name the first client for the log."),
    hide_keywords: ehloKeywordsByNetwork
      .prefault({})
      .describe("For each network, the EHLO keywords that its clients are not shown."),
  })
  .prefault({});
