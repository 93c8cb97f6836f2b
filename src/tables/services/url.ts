// A table behind HTTP, as Podop defines it: 200 is a JSON value, 4xx a miss, the rest try later.

import { readResponseText } from "../../dns/https-request.ts";
import { errorCode } from "../../log/logger.ts";
import { found, type Lookup, NOT_FOUND, type OpenBackend } from "../table.ts";

const TIMEOUT_MS = 10_000;
const MAX_REPLY_BYTES = 1024 * 1024;
/** Podop's mark for the key, and Postfix's. */
const KEY_MARK = /§|%s/g;
/** These say nothing about the key, and to take them for a miss would bounce all mail. */
const NOT_ABOUT_THE_KEY = [401, 407, 408, 429];

async function readJson(response: Response): Promise<unknown> {
  const text = await readResponseText(response, MAX_REPLY_BYTES);
  try {
    return JSON.parse(text);
  } catch {
    throw new Error("the reply is not JSON");
  }
}

function asText(value: unknown): string {
  if (Array.isArray(value)) return value.map(asText).join();
  if (typeof value === "object") throw new Error("expected a string, a number or a list in JSON");
  return String(value);
}

export const openUrl: OpenBackend = async (template, { name }) => {
  // The key must not be able to choose the host.
  const isValid = /^https?:\/\/(?:(?!%s)[^/?#§])+[/?][^#]*(?:§|%s)/i.test(template);
  if (!isValid || !URL.canParse(template)) {
    throw new Error("expected url:https://host/path/%s, where %s stands for the key");
  }
  const { username, password } = new URL(template);
  const login = Buffer.from(decodeURIComponent(`${username}:${password}`)).toString("base64");
  const headers = {
    accept: "application/json",
    ...(username && { authorization: `Basic ${login}` }),
  };

  async function find(key: string): Promise<Lookup> {
    // In a path, these would name a folder of the service, even when escaped.
    if (["", ".", ".."].includes(key)) return NOT_FOUND;
    const escaped = encodeURIComponent(key.toLowerCase().toWellFormed());
    const url = template.replace(KEY_MARK, () => escaped);
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const response = await fetch(url, { headers, signal, redirect: "manual", proxy: false }).catch(
      // Its message may quote the URL, with a secret in it.
      (error: Error) => Promise.reject(new Error(errorCode(error) ?? error.name)),
    );
    const { status } = response;
    if (status === 200) {
      const value = await readJson(response);
      // In a list of domains any value means yes, so `false` for a value would open a relay.
      const text = value === null || value === false ? "" : asText(value);
      return text ? found(text, name) : NOT_FOUND;
    }
    await response.body?.cancel();
    if (status >= 400 && status < 500 && !NOT_ABOUT_THE_KEY.includes(status)) return NOT_FOUND;
    throw new Error(`the server answers with status ${status}`);
  }
  return { find };
};
