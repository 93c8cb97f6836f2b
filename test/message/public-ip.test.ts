import { expect, test } from "bun:test";
import { isPublicIp } from "../../src/message/ip.ts";

const words = (text: string) => text.trim().split(/\s+/);

test("private, local and reserved addresses are not public, however they are written", () => {
  const others = words(`
    0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.0 100.127.255.255 127.0.0.1 127.9.9.9 169.254.1.1 172.16.0.0
    172.31.255.255 192.0.0.170 192.0.2.1 192.168.1.1 198.19.0.1 203.0.113.1 224.0.0.1 255.255.255.255
    :: ::1 ::10.0.0.1 ::ffff:127.0.0.1 ::ffff:7f00:1 0:0:0:0:0:ffff:10.0.0.1 64:ff9b::a00:1
    64:ff9b:1::1 2001::1 2001:db8::1 2002:a00:1:: fd00::1 FE80::1%eth0 fec0::1 ff02::1
    localhost 2130706433 0177.0.0.1`);
  expect(others.filter(isPublicIp)).toEqual([]);
});

test("their neighbours are", () => {
  const open = words(`
    1.0.0.0 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255
    2001:200::1 2a00::1 64:ff9b::b00:1`);
  expect(open.filter(isPublicIp)).toEqual(open);
});
