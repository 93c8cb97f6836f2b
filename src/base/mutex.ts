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
