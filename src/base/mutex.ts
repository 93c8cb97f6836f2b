/** Lets one task run at a time, in order of arrival. */
export class Mutex {
  /** Tasks running or waiting. */
  length = 0;
  private last: Promise<unknown> = Promise.resolve();

  take<Result>(task: () => Promise<Result>): Promise<Result> {
    this.length++;
    const result = this.last.then(task).finally(() => this.length--);
    this.last = result.catch(() => {});
    return result;
  }
}

/** Runs one task whenever asked, one run at a time. Those who ask during a run share the next. */
export class SharedTask {
  private readonly mutex = new Mutex();
  private next?: Promise<void>;

  constructor(private readonly task: () => Promise<void>) {}

  run(): Promise<void> {
    this.next ??= this.mutex.take(() => {
      this.next = undefined;
      return this.task();
    });
    return this.next;
  }

  /** Resolves once the runs that were asked for are over. */
  settled(): Promise<void> {
    return this.mutex.take(async () => {});
  }
}
