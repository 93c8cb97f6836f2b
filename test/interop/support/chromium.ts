import { chromium } from "playwright-core";

const CHROMIUM_FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/** Debian's Chromium, which can reach nothing but 127.0.0.1. */
export function launchChromium() {
  return chromium.launch({ executablePath: Bun.which("chromium") ?? "", args: CHROMIUM_FLAGS });
}
