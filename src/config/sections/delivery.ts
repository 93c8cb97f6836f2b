import { z } from "zod";
import { count } from "../values.ts";

export const deliverySection = z
  .strictObject({
    concurrency: count(1, 1000).default(20).describe("Deliveries at once to one destination."),
  })
  .prefault({});
