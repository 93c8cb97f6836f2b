// Delivery to a command, as by pipe(8). No shell ever reads an address.
import { macrosIn } from "../../config/sections/pipe.ts";
import type { SettingsOf } from "../../config/sections/transports.ts";
import { findClientName } from "../../dns/client-lookups.ts";
import type { Resolver } from "../../dns/resolver.ts";
import type { QueuedRecipient } from "../../store/queue/entries.ts";
import type { LocalDependencies } from "../content.ts";
import { deliverInGroups } from "../groups.ts";
import { localContent } from "../local-format.ts";
import { chooseIdentity } from "../process/identity.ts";
import { runProgram } from "../process/run.ts";
import { permanent } from "../smtp/results.ts";
import type { Delivery, DeliveryResult, Transport } from "../transport.ts";
import { resultOfEnding } from "./ending.ts";
import { expandCommand, makesOption, messageValues, recipientValues } from "./macros.ts";

const TOO_LARGE = permanent(
  "5.2.3",
  "The message is too large for this address",
  "max_message_size",
);
const BAD_SENDER = permanent("5.1.7", "The sender's name may not start with a dash", "option");
const BAD_RECIPIENT = permanent("5.1.3", "The address may not have a dash there", "option");

export function createPipeTransport(
  { config, store, resolver, now }: LocalDependencies & { readonly resolver: Resolver },
  settings: SettingsOf<"pipe">,
): Transport {
  const { command, flags, null_sender: nullSender, max_message_size: sizeLimit } = settings;

  /** Looked up only now, so that no sender waits for a name that few commands want. */
  async function withClientName(delivery: Delivery): Promise<Delivery> {
    const { message } = delivery;
    const isWanted = command.some((argument) => macrosIn(argument).includes("client_hostname"));
    if (!isWanted || !message.client || message.client.name) return delivery;
    const { confirmed: name = "unknown" } = await findClientName(resolver, message.client.ip);
    return { ...delivery, message: { ...message, client: { ...message.client, name } } };
  }

  function findRefusal(delivery: Delivery, recipient: QueuedRecipient): DeliveryResult | undefined {
    const message = messageValues(delivery, flags, nullSender);
    if (sizeLimit && Number(message.size) > sizeLimit) return TOO_LARGE;
    const values = recipientValues(recipient, flags, config().routing.delimiters);
    if (!makesOption(command, { ...message, ...values })) return;
    return makesOption(command, message) ? BAD_SENDER : BAD_RECIPIENT;
  }

  async function run(delivery: Delivery): Promise<DeliveryResult> {
    const { resolvePath, data_dir, routing } = config();
    const [program = "", ...parameters] = expandCommand(
      command,
      messageValues(delivery, flags, nullSender),
      delivery.recipients.map((recipient) => recipientValues(recipient, flags, routing.delimiters)),
    );
    const format = { flags, nullSender, lineEnd: settings.eol };
    const ending = await runProgram({
      command: [program.includes("/") ? resolvePath(program) : program, ...parameters],
      identity: await chooseIdentity(settings.user, delivery.log),
      input: localContent(store.bodies, delivery, format, now()),
      spoolFolder: data_dir,
      directory: settings.directory && resolvePath(settings.directory),
      timeoutMs: settings.timeout,
      abandon: delivery.abandon,
    });
    return { ...resultOfEnding(ending), relayed: !flags.includes("X") };
  }

  // These flags add a field that names the recipient, so each needs a run of its own.
  const isOneByOne = /[DO]/.test(flags);
  return {
    async deliver(given) {
      const delivery = await withClientName(given);
      return deliverInGroups(
        delivery,
        (recipient) => findRefusal(delivery, recipient) ?? (isOneByOne ? recipient.position : 0),
        async (part, key) => {
          const result = typeof key === "number" ? await run(part) : key;
          return part.recipients.map(() => result);
        },
      );
    },
  };
}
