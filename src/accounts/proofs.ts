// The ways in which a client shows who it is, apart from the rules that hold for every login.
import { parseStoredPassword } from "../config/stored-password.ts";
import type { Store } from "../store/store.ts";
import { findAppPassword } from "./app-passwords.ts";
import type { Identity } from "./directories/chain.ts";
import { isPossiblePassword, PasswordChecker } from "./passwords.ts";

/** What a login rested on, for seeing later whether it still holds. */
export interface Evidence {
  readonly appPasswordId?: number;
  /** Kept only where a directory checks passwords itself, since nothing else shows a change. */
  readonly password?: string;
}

export type ProofFailure = "wrong-password" | "unusable-password" | "busy";

/**
 * Called for an unknown user too, for whom it should take as long. With `unguessableOnly`, the
 * user's own password is not tried.
 */
export type Proof = (
  identity: Identity | undefined,
  unguessableOnly: boolean,
) => Promise<Evidence | ProofFailure>;

export class PasswordProofs {
  private readonly checker: PasswordChecker;
  /** Of the last good login. Before that, of the first attempt at a known name. */
  private lastSecret?: string;

  constructor(
    private readonly store: Store,
    now: () => number,
  ) {
    this.checker = new PasswordChecker(now);
  }

  /** `decoy` is any real user's secret, for when no login has shown one yet. */
  proofOf(password: string, ip: string, decoy: string | undefined): Proof {
    return async (identity, unguessableOnly) => {
      if (!isPossiblePassword(password)) return "wrong-password";
      const appPasswordId = await findAppPassword(this.store, identity?.name ?? "", password);
      if (appPasswordId !== undefined) return { appPasswordId };
      if (unguessableOnly) return "wrong-password";
      if (identity?.verify) {
        if (await identity.verify(password, ip)) return { password };
        // The directory has judged the guess, so it counts even if we are busy.
        await this.checkInVain(decoy);
        return "wrong-password";
      }

      const secret = identity?.secret;
      if (secret && parseStoredPassword(secret)) {
        if (!decoy) this.lastSecret ??= secret;
        const check = await this.checker.check(password, secret);
        if (check !== "match") return check === "busy" ? check : "wrong-password";
        this.lastSecret = secret;
        return {};
      }
      if ((await this.checkInVain(decoy)) === "busy") return "busy";
      return secret ? "unusable-password" : "wrong-password";
    };
  }

  /**
   * Every refusal waits in line for a hash, or its time would tell which names exist. The password
   * is random, so that it is no guess at the password of the hash's owner.
   */
  private checkInVain(decoy = ""): ReturnType<PasswordChecker["check"]> {
    return this.checker.check(crypto.randomUUID(), this.lastSecret ?? decoy);
  }
}
