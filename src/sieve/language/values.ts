import type { Place } from "./problems.ts";

/** The arguments of one call, by the names of their parameters, as byte strings. */
export class Values {
  constructor(
    private readonly values: ReadonlyMap<string, readonly string[]>,
    readonly place: Place,
  ) {}

  has(name: string): boolean {
    return this.values.has(name);
  }

  /** Which of these tags is given. */
  choice<Name extends string>(...names: readonly Name[]): Name | undefined {
    return names.find((name) => this.has(name));
  }

  list(name: string): readonly string[] {
    return this.values.get(name) ?? [];
  }

  optional(name: string): string | undefined {
    return this.list(name)[0];
  }

  text(name: string): string {
    return this.optional(name) ?? "";
  }

  number(name: string): number | undefined {
    return this.has(name) ? Number(this.text(name)) : undefined;
  }
}
