// The `|command` of aliases(5), as local(8) runs it. The next hop is the command. A shell reads
// it, but it is the admin's own text: addresses reach it only through the environment.
import type { LocalDependencies } from "../content.ts";
import { deliverToEach } from "../groups.ts";
import { localContent } from "../local-format.ts";
import { chooseIdentity } from "../process/identity.ts";
import { runProgram } from "../process/run.ts";
import type { Delivery, Transport } from "../transport.ts";
import { resultOfEnding } from "./ending.ts";
import { messageValues, type RecipientValues, recipientValues } from "./macros.ts";

const TIME_LIMIT_MS = 1_000_000;

/** All but what Postfix's command_expansion_filter lets through, and a dash that leads. */
const UNSAFE = /[^\w!@%=+:,./-]|^-/g;

function environment(delivery: Delivery, recipient: RecipientValues): Record<string, string> {
  const message = messageValues(delivery, "", "");
  const variables = {
    SENDER: message.sender,
    RECIPIENT: recipient.recipient,
    ORIGINAL_RECIPIENT: recipient.original_recipient,
    LOCAL: recipient.mailbox,
    USER: recipient.user,
    LOGNAME: recipient.user,
    EXTENSION: recipient.extension,
    DOMAIN: recipient.domain,
    CLIENT_ADDRESS: message.client_address,
    CLIENT_HELO: message.client_helo,
    CLIENT_PROTOCOL: message.client_protocol,
    SASL_USERNAME: message.sasl_username,
  };
  return Object.fromEntries(
    Object.entries(variables).map(([name, value]) => [name, value.replace(UNSAFE, "_")]),
  );
}

export function createAliasCommandTransport({ config, store, now }: LocalDependencies): Transport {
  return {
    deliver: (whole) =>
      deliverToEach(whole, async (delivery, recipient) => {
        const ending = await runProgram({
          command: ["/bin/sh", "-c", delivery.nextHop],
          identity: await chooseIdentity(config().delivery.alias_user, delivery.log),
          environment: environment(
            delivery,
            recipientValues(recipient, "", config().routing.delimiters),
          ),
          input: localContent(store.bodies, delivery, { flags: "FROD" }, now()),
          spoolFolder: config().data_dir,
          timeoutMs: TIME_LIMIT_MS,
          abandon: delivery.abandon,
        });
        return resultOfEnding(ending);
      }),
  };
}
