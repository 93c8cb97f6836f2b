import { WorkerThread } from "../../base/worker.ts";

export interface CryptRequest {
  readonly password: string;
  readonly setting: string;
}

export class CryptThread {
  private readonly thread = new WorkerThread("accounts/schemes/crypt-worker.ts");

  crypt(request: CryptRequest): Promise<string> {
    return this.thread.ask(request);
  }
}
