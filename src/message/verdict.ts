/** A decision about mail, with its reason. Replies and logs print this one value. */
export interface Verdict {
  /** The SMTP reply code. */
  readonly code: number;
  /** The enhanced status code of RFC 3463, such as `5.1.1`. */
  readonly status: string;
  /** Fit for a stranger to read. */
  readonly text: string;
  /** What decided: `file:line`, or the name of a built-in rule. Never sent to a peer. */
  readonly rule: string;
}

export function verdict(code: number, status: string, text: string, rule: string): Verdict {
  return { code, status, text, rule };
}

export function isSuccess({ code }: Verdict): boolean {
  return code < 400;
}

export function isPermanent({ code }: Verdict): boolean {
  return code >= 500;
}

export function formatVerdict({ code, status, text }: Verdict): string {
  return `${code} ${status} ${text}`;
}

/** As a log line shows it. */
export function verdictFields(verdict: Verdict): { reply: string; rule: string } {
  return { reply: formatVerdict(verdict), rule: verdict.rule };
}

/** The same refusal, but temporary. */
export function soften<Reply extends { code: number; status?: string }>(reply: Reply): Reply {
  if (reply.code < 500) return reply;
  return { ...reply, code: reply.code - 100, status: reply.status?.replace(/^5/, "4") };
}
