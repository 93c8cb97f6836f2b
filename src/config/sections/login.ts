import { z } from "zod";
import { duration } from "../values.ts";

export const loginSection = z
  .strictObject({
    failure_delay: duration("0", "30s")
      .prefault("2s")
      .describe("How long a wrong password waits for its answer."),
  })
  .prefault({});
