// A plain client on node:net, so that no test leans on the connection code that it tests.
// All text is Latin-1: one character for each byte.
import net from "node:net";
import tls from "node:tls";

export interface WireOptions {
  host?: string;
  /** Any address of 127.0.0.0/8, to be a different client. */
  clientIp?: string;
  tls?: boolean | tls.ConnectionOptions;
}

export class Wire {
  private received = "";
  private ended = false;
  private wake = () => {};

  constructor(public socket: net.Socket) {
    this.attach(socket);
  }

  static async connect(port: number, { host = "127.0.0.1", clientIp, tls }: WireOptions = {}) {
    const socket = net.connect({ host, port, localAddress: clientIp, noDelay: true });
    await new Promise((resolve, reject) => socket.once("connect", resolve).once("error", reject));
    const wire = new Wire(socket);
    if (tls) await wire.startTls(tls === true ? {} : tls);
    return wire;
  }

  async startTls(options: tls.ConnectionOptions = {}) {
    this.socket.removeAllListeners("data");
    const secure = tls.connect({ socket: this.socket, rejectUnauthorized: false, ...options });
    this.attach(secure);
    await new Promise((resolve, reject) => {
      secure.once("secureConnect", resolve).once("error", reject);
    });
    return secure;
  }

  write(data: string | Buffer) {
    this.socket.write(typeof data === "string" ? Buffer.from(data, "latin1") : data);
  }

  /** The next line, without its CRLF. Throws if the connection ends first. */
  async line() {
    await this.until(() => this.received.includes("\r\n"));
    return (await this.bytes(this.received.indexOf("\r\n") + 2)).slice(0, -2);
  }

  async bytes(count: number) {
    await this.until(() => this.received.length >= count);
    const taken = this.received.slice(0, count);
    this.received = this.received.slice(count);
    return taken;
  }

  /** Waits for the connection to end, and returns what was not read yet. */
  async closed() {
    await this.until(() => this.ended);
    return this.bytes(this.received.length);
  }

  [Symbol.dispose]() {
    this.socket.destroy();
  }

  private attach(socket: net.Socket) {
    this.socket = socket;
    const end = () => {
      this.ended ||= this.socket === socket;
      this.wake();
    };
    socket.on("error", end).on("close", end);
    socket.on("data", (chunk: Buffer) => {
      this.received += chunk.toString("latin1");
      this.wake();
    });
  }

  private async until(ready: () => boolean) {
    while (!ready()) {
      if (this.ended) throw new Error(`connection closed after: ${this.received.slice(-200)}`);
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
    }
  }
}

/** Text as the bytes of its UTF-8, for `Wire`. */
export function utf8(text: string) {
  return Buffer.from(text).toString("latin1");
}
