// Damages valid samples in a repeatable way. All text is Latin-1: one character for each byte.
import { test } from "bun:test";
import { seededRandom } from "../support/random.ts";

export type Random = ReturnType<typeof seededRandom>;

export interface Target {
  samples: readonly string[];
  /** In the quick form. FUZZ multiplies them. */
  rounds: number;
  /** Throws if the input is mishandled. */
  run(input: string, random: Random): unknown;
}

const SCALE = Number(process.env.FUZZ ?? 1);
/** Only there to end a round that hangs. */
const ROUND_MS = 30_000;

const MARKS = [..."\0\r\n\t \"'\\()[]{}<>*%:;,.=@&+-/~$\x7f\x80\xff", "\r\n", "\xed\xa0\x80"];
const WORDS = ["NIL", "__proto__", "constructor", "=?utf-7?q?+?=", "{1+}\r\n", "\xe2\x80\xa8"];
const NUMBERS = ["0", "-1", "2147483648", "4294967295", "4294967296", "9".repeat(19), "1e3"];

function mutateOnce(text: string, samples: readonly string[], random: Random) {
  const start = random.below(text.length + 1);
  const end = start + random.below(random.pick([2, 8, 60]));
  const [before, span, after] = [text.slice(0, start), text.slice(start, end), text.slice(end)];
  const other = random.pick(samples);
  const borrowed = other.slice(random.below(other.length)).slice(0, random.below(60));
  const rest = span + after;
  return random.pick([
    () => before + after,
    () => before + random.pick(MARKS) + rest,
    () => before + String.fromCharCode(random.below(256)) + rest.slice(1),
    () => before + span.repeat(random.pick([2, 3, 300])) + after,
    () => before + borrowed + after,
    () => before + rest.replace(/\d+/, random.pick([...NUMBERS, "9".repeat(400)])),
    () => before + rest.replace(/\b[\w.]+/, random.pick(WORDS)),
    () => (random.below(4) === 0 ? before : before + rest.toUpperCase()),
  ])();
}

export function mutate(text: string, samples: readonly string[], random: Random) {
  let mutated = text;
  for (let left = 1 + random.below(4); left > 0; left--) {
    mutated = mutateOnce(mutated, samples, random);
  }
  return mutated;
}

async function runRound({ run }: Target, input: string, random: Random) {
  const hang = Promise.withResolvers();
  const timer = setTimeout(() => hang.reject(new Error("it hangs")), ROUND_MS);
  try {
    await Promise.race([run(input, random), hang.promise]);
  } catch (error) {
    console.error(`The input was ${JSON.stringify(input.slice(0, 5000))}`);
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

/** A test for each target: its samples as they are, and then damaged. */
export function fuzz(targets: Record<string, Target>) {
  for (const [name, target] of Object.entries(targets)) {
    const { samples, rounds } = target;
    const body = async () => {
      const random = seededRandom();
      for (const sample of samples) await runRound(target, sample, random);
      for (let round = 0; round < rounds * SCALE; round++) {
        await runRound(target, mutate(random.pick(samples), samples, random), random);
      }
    };
    test(`${name} survives damaged input`, body, 60_000 * SCALE);
  }
}
