// Delivery to a command, as by pipe(8). No shell ever reads an address.
import type { SettingsOf } from "../../config/sections/transports.ts";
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

const TOO_LARGE = permanent("5.2.3", "The message is too large for this address", "size_limit");
const BAD_SENDER = permanent("5.1.7", "The sender's name may not start with a dash", "option");
const BAD_RECIPIENT = permanent("5.1.3", "The address may not have a dash there", "option");

export function createPipeTransport(
  { config, store, now }: LocalDependencies,
  settings: SettingsOf<"pipe">,
): Transport {
  const { command, flags, null_sender: nullSender, size_limit: sizeLimit } = settings;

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
    deliver: (delivery) =>
      deliverInGroups(
        delivery,
        (recipient) => findRefusal(delivery, recipient) ?? (isOneByOne ? recipient.position : 0),
        async (part, key) => {
          const result = typeof key === "number" ? await run(part) : key;
          return part.recipients.map(() => result);
        },
      ),
  };
}
