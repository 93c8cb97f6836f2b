// Asks a web service. docs/run/accounts.md has the protocol.
import { z } from "zod";
import type { DirectorySettings } from "../../config/sections/directories.ts";
import { readResponseText } from "../../dns/https-request.ts";
import {
  DIRECTORY_TIMEOUT_MS,
  type Directory,
  type DirectoryContext,
  type Entry,
} from "./directory.ts";
import { readAuthorities, toEntry, toFields } from "./fields.ts";

const MAX_ANSWER_BYTES = 64 * 1024;

/** A "no" is spelled out, because any proxy on the way may answer 404 or 403 by mistake. */
const answerSchema = z.looseObject({
  result: z.enum(["found", "unknown", "accepted", "refused"]),
});

type Answer = z.output<typeof answerSchema>;

async function readAnswer(response: Response): Promise<Answer> {
  if (response.status !== 200) {
    await response.body?.cancel();
    throw new Error(`expected the status 200, but got ${response.status}`);
  }
  const text = await readResponseText(response, MAX_ANSWER_BYTES);
  try {
    return answerSchema.parse(JSON.parse(text));
  } catch {
    throw new Error('expected a JSON object with a known "result"');
  }
}

export async function openHttp(
  { url, token, ca_file }: DirectorySettings<"http">,
  { config }: DirectoryContext,
): Promise<Directory> {
  const ca = await readAuthorities(config, ca_file);
  const headers = new Headers({ "content-type": "application/json" });
  if (token) headers.set("authorization", `Bearer ${token}`);

  async function ask(question: object, ...expected: Answer["result"][]): Promise<Answer> {
    const response = await fetch(url, {
      method: "POST",
      headers,
      body: JSON.stringify(question),
      // Passwords go to this URL and nowhere else.
      redirect: "manual",
      proxy: false,
      tls: { ca, rejectUnauthorized: true },
      signal: AbortSignal.timeout(DIRECTORY_TIMEOUT_MS),
    });
    const answer = await readAnswer(response);
    if (answer.result === "unknown" || expected.includes(answer.result)) return answer;
    throw new Error(`the result "${answer.result}" does not answer the question`);
  }

  return {
    async find(user: string): Promise<Entry | undefined> {
      const answer = await ask({ action: "lookup", user }, "found");
      if (answer.result === "unknown") return undefined;
      return toEntry(user, toFields(Object.entries(answer)), config);
    },
    async verify(user: string, password: string, ip: string): Promise<boolean> {
      const { result } = await ask({ action: "login", user, password, ip }, "accepted", "refused");
      return result === "accepted";
    },
  };
}
