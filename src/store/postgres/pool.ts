import { StoreError } from "../errors.ts";
import { PostgresDriver } from "./driver.ts";
import type { Primary } from "./primary.ts";

/** Connections to the primary, made when they are needed. Each has one user at a time. */
export class DriverPool {
  private readonly idle: PostgresDriver[] = [];
  private readonly busy = new Set<PostgresDriver>();
  private readonly waiting: (() => void)[] = [];
  private closed = false;

  constructor(
    private readonly primary: Primary,
    private vacancies: number,
  ) {}

  /** `work` must end its transaction, or close the link. */
  async use<Result>(work: (driver: PostgresDriver) => Promise<Result>): Promise<Result> {
    if (this.vacancies > 0) this.vacancies--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    let driver: PostgresDriver | undefined;
    try {
      driver = await this.take();
      return await work(driver);
    } finally {
      if (driver) this.giveBack(driver);
      const next = this.waiting.shift();
      if (next) next();
      else this.vacancies++;
    }
  }

  /** For when the primary may have gone without a word: each would wait for a time-out of its own. */
  dropIdle(): void {
    for (const { link } of this.idle.splice(0)) link.close();
  }

  close(): void {
    this.closed = true;
    this.dropIdle();
    for (const { link } of this.busy) link.close("the store is closed");
  }

  private async take(): Promise<PostgresDriver> {
    if (this.closed) throw new StoreError("unavailable", "the store is closed");
    while (this.idle.at(-1)?.link.lost) this.idle.pop();
    const driver = this.idle.pop() ?? new PostgresDriver(await this.primary.connect());
    this.busy.add(driver);
    return driver;
  }

  private giveBack(driver: PostgresDriver): void {
    this.busy.delete(driver);
    if (driver.link.lost) this.dropIdle();
    else if (driver.isFit && !this.closed) this.idle.push(driver);
    else driver.link.close();
  }
}
