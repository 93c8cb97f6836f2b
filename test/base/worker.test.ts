import { expect, test } from "bun:test";
import { WorkerThread } from "../../src/base/worker.ts";

test("each request gets its own answer, also after one that throws", async () => {
  const thread = new WorkerThread("reports/worker.ts");
  const read = (text: string) =>
    thread.ask({ document: Buffer.from(text) }).catch(({ message }) => message);
  expect(await Promise.all(["<!DOCTYPE a>", "hello", "<feedback/>"].map(read))).toEqual([
    "it has a document type declaration",
    [],
    "its id or its date is missing",
  ]);
});

test("a thread that cannot start fails all who wait, and is tried again", async () => {
  const thread = new WorkerThread("missing.ts");
  for (let round = 0; round < 2; round++) {
    const answers = [1, 2].map((request) => thread.ask(request).catch(({ message }) => message));
    for (const answer of answers) expect(await answer).toStartWith("a thread failed: ");
  }
});

test("a resident thread is never replaced by one without its state", async () => {
  const toError = (message: string) => new RangeError(message);
  const thread = new WorkerThread("reports/worker.ts", { isResident: true, toError });
  const request = { document: Buffer.from("hello") };
  expect(await thread.ask(request)).toEqual([]);
  thread.terminate("it is closed");
  await expect(thread.ask(request)).rejects.toEqual(new RangeError("it is closed"));
});
