// Delivery to other servers by SMTP.

import { addAbortListener } from "node:events";
import { Signer } from "../../authenticity/signing.ts";
import type { Config } from "../../config/schema.ts";
import { errorText } from "../../log/logger.ts";
import { RoutingDeferred } from "../../routing/lookups.ts";
import type { BodyFiles } from "../../store/bodies/files.ts";
import { StoreError } from "../../store/errors.ts";
import type { KeptStore } from "../../store/kept/shelf.ts";
import { ABANDONED, LOCAL_PROBLEM } from "../groups.ts";
import type { Delivery, DeliveryResult, Transport } from "../transport.ts";
import { type OutgoingContent, withCleanLines } from "./content.ts";
import { Dispatch } from "./dispatch.ts";
import { type Outgoing, rewriteForOutside } from "./generic.ts";
import { findHops, type Hop } from "./next-hop.ts";
import { SessionPool } from "./pool.ts";
import { DeliveryFailure, temporary } from "./results.ts";
import { type PlanDependencies, TlsPlan } from "./security/plan.ts";
import { type StsDependencies, StsPolicies } from "./security/sts.ts";
import { TIMEOUTS, type Timeouts } from "./session.ts";
import { goesToFilter } from "./xforward.ts";

interface Dependencies extends StsDependencies, Omit<PlanDependencies, "sts"> {
  readonly store: KeptStore & { readonly bodies: Pick<BodyFiles, "stream"> };
}

const UNSIGNED = temporary("4.3.0", "The message could not be signed with DKIM", "DKIM signing");

/** Returns at once when `signal` fires. `work` is then left to wind itself up. */
async function untilAborted(work: Promise<void>, signal: AbortSignal): Promise<void> {
  const aborted = Promise.withResolvers<void>();
  using _ = addAbortListener(signal, () => aborted.resolve());
  await Promise.race([work, aborted.promise]);
}

export function createSmtpTransport(
  dependencies: Dependencies,
  timeouts: Timeouts = TIMEOUTS,
): Transport {
  const { store, now } = dependencies;
  const pool = new SessionPool();
  const signer = new Signer(store);
  const security = { ...dependencies, sts: new StsPolicies(dependencies) };

  async function prepareContent(config: Config, outgoing: Outgoing): Promise<OutgoingContent> {
    const { delivery, header, replaces } = outgoing;
    const { message, body, log, abandon } = delivery;
    async function* stored(signatures: string): AsyncGenerator<Buffer> {
      yield Buffer.from(signatures + message.trace + header, "latin1");
      for await (const chunk of store.bodies.stream(body, replaces)) {
        abandon.throwIfAborted();
        yield chunk;
      }
    }
    let signatures = "";
    try {
      if (message.internal && !goesToFilter(delivery)) {
        signatures = await signer.sign(config, withCleanLines(stored("")), now());
      }
    } catch (error) {
      // A body that cannot be read is no fault of the keys.
      if (error instanceof StoreError) throw error;
      if (!abandon.aborted) log.error({ error: errorText(error) }, "cannot sign");
      throw new DeliveryFailure(UNSIGNED);
    }
    return {
      size: signatures.length + message.trace.length + header.length + body.size - replaces,
      stream: () => withCleanLines(stored(signatures)),
    };
  }

  async function deliver(delivery: Delivery): Promise<DeliveryResult[]> {
    const config = dependencies.config();
    let results = (): (DeliveryResult | undefined)[] => [];
    async function send(): Promise<void> {
      const hops = await findHops(dependencies, delivery);
      const outgoing = await rewriteForOutside(dependencies, store.bodies, delivery);
      const planTls = (hop: Hop): Promise<TlsPlan> => TlsPlan.make(security, config, hop, delivery);
      const dispatch = new Dispatch({ config, planTls, pool, timeouts }, outgoing.delivery);
      results = () => outgoing.delivery.recipients.map((one) => dispatch.resultOf(one));
      await dispatch.run(hops, await prepareContent(config, outgoing));
    }
    let otherwise = ABANDONED;
    try {
      await untilAborted(send(), delivery.abandon);
    } catch (error) {
      // Not thrown on: what one host has already taken must not be sent again.
      otherwise = error instanceof DeliveryFailure ? error.result : LOCAL_PROBLEM;
      if (error instanceof RoutingDeferred) otherwise = { verdict: error.verdict };
      if (otherwise === LOCAL_PROBLEM && !delivery.abandon.aborted) {
        delivery.log.error({ err: error }, "delivery failed for a local reason");
      }
    }
    const known = results();
    return delivery.recipients.map((_, index) => known[index] ?? otherwise);
  }

  return { deliver, close: () => pool.close() };
}
