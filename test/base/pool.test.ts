import { expect, test } from "bun:test";
import { Pool } from "../../src/base/pool.ts";

test("a pool keeps to its size, passes over a dead server, and gives up on a silent one", async () => {
  let opened = 0;
  const destroyed: number[] = [];
  const pool = new Pool({
    connectors: [() => Promise.reject(new Error("down")), async () => ++opened],
    timeoutMs: 200,
    size: 2,
    destroy: (link) => destroyed.push(link),
  });
  const links = await Promise.all(Array.from({ length: 50 }, () => pool.use(async (link) => link)));
  expect(new Set(links)).toEqual(new Set([1, 2]));
  await expect(pool.use(() => new Promise(() => {}))).rejects.toThrow("no answer");
  pool.close();
  expect(destroyed.sort()).toEqual([1, 2]);
});

test("a request that fails on an idle connection is repeated, unless it must run once", async () => {
  let opened = 0;
  const pool = new Pool({ connectors: [async () => ++opened], destroy() {} });
  const failOnFirst = async (link: number) =>
    link === 1 ? Promise.reject(new Error("gone")) : link;
  await pool.use(async () => {});
  expect(await pool.use(failOnFirst)).toBe(2);

  let calls = 0;
  const fail = async () => Promise.reject(new Error(`call ${++calls}`));
  await expect(pool.useOnce(fail)).rejects.toThrow("call 1");
  expect(await pool.useOnce(async (link) => link)).toBe(3);
  pool.close();
});

test("a connection that was lost while idle is not used, and an abort ends those in use", async () => {
  const pool = new Pool({
    connectors: [async () => ({ isOpen: true })],
    isUsable: (link) => link.isOpen,
    destroy(link) {
      link.isOpen = false;
    },
  });
  (await pool.useOnce(async (link) => link)).isOpen = false;
  await pool.useOnce(async (link) => {
    expect(link.isOpen).toBe(true);
    pool.abort(new Error("closed"));
    expect(link.isOpen).toBe(false);
  });
  await expect(pool.useOnce(async () => {})).rejects.toThrow("closed");
});
