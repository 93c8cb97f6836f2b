const COLLECT_AFTER_BYTES = 8 * 1024 * 1024;
/** For the objects that any message leaves behind, however small it is. */
const BYTES_PER_MESSAGE = 2048;

/**
 * Left alone, Bun lets garbage grow to several times the list of a large folder before it collects
 * any, and a small machine has no room for that.
 */
export class GarbageMeter {
  private bytes = 0;

  noteMessage(size: number): void {
    this.bytes += size + BYTES_PER_MESSAGE;
    if (this.bytes < COLLECT_AFTER_BYTES) return;
    this.bytes = 0;
    Bun.gc(true);
  }
}
