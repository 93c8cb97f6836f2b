import { expect, test } from "bun:test";
import {
  chmodSync,
  chownSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { changeConfig, rewriteTextFile } from "../../src/config/change.ts";
import { decodeText, encodeLike, readTextFile } from "../../src/config/text-file.ts";
import { setKey } from "../../src/config/toml/edit.ts";
import { scratchFolder } from "../support/folder.ts";

const TEXT = '# für\nhostname = "mail.example.org"\ndomains = "example.org"\n';
const crlf = (text: string) => text.replaceAll("\n", "\r\n");
const WAYS_TO_SAVE = {
  "UTF-8 with a mark": (text) => Buffer.from(`\ufeff${text}`),
  CRLF: (text) => Buffer.from(crlf(text)),
  CR: (text) => Buffer.from(text.replaceAll("\n", "\r")),
  "UTF-16LE": (text) => Buffer.from(`\ufeff${crlf(text)}`, "utf16le"),
  "UTF-16BE": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  "UTF-16 without a mark": (text) => Buffer.from(text, "utf16le"),
};

test.each(Object.entries(WAYS_TO_SAVE))("%s is read, and kept by an edit", async (_, save) => {
  using folder = scratchFolder();
  const path = folder.join("config.toml");
  writeFileSync(path, save(TEXT));
  expect((await readTextFile(path, 1000)).text).toBe(TEXT);
  await changeConfig(path, (text) => setKey(text, ["log", "level"], "warn"));
  expect(readFileSync(path)).toEqual(save(`${TEXT}\n[log]\nlevel = "warn"\n`));
});

test("mixed line ends stay as they are", () => {
  const original = decodeText(Buffer.from("a\r\nb\nc\r\nd\n"), "file");
  expect(encodeLike(original, "a\nb\nnew\nc\nd\n").toString()).toBe("a\r\nb\nnew\r\nc\r\nd\n");
});

test("other encodings, endless files and folders are refused with the cause", async () => {
  using folder = scratchFolder();
  expect(() => decodeText(Buffer.from(`\n${TEXT}`, "latin1"), "file")).toThrow(/^file:2: .*UTF-8/);
  expect(() => decodeText(Buffer.from([255, 254, 0, 0, 97, 0, 0, 0]), "file")).toThrow("as UTF-8");
  writeFileSync(folder.join("large"), "x".repeat(1001));
  await expect(readTextFile(folder.join("large"), 1000)).rejects.toThrow("limit of 1000 bytes");
  await expect(readTextFile(folder.path, 1000)).rejects.toThrow(/cannot read .*directory/);
});

test("a rewrite keeps mode, owner and symlink, and writers at once lose nothing", async () => {
  using folder = scratchFolder();
  const [real, link] = [folder.join("real"), folder.join("link")];
  writeFileSync(real, "");
  symlinkSync("real", link);
  chmodSync(real, 0o640);
  if (process.getuid() === 0) chownSync(real, 4321, 4322);
  const { mode, uid, gid } = statSync(real);

  const letters = [..."abcdefgh"];
  await Promise.all(
    letters.map((letter, index) =>
      rewriteTextFile(index % 2 ? link : real, 100, (text) => text + letter),
    ),
  );
  expect([...readFileSync(real, "utf8")].sort()).toEqual(letters);
  expect(statSync(real)).toMatchObject({ mode, uid, gid });
  expect(lstatSync(link).isSymbolicLink()).toBe(true);
});

test("a change that would be invalid leaves no trace", async () => {
  using folder = scratchFolder();
  const path = folder.join("config.toml");
  writeFileSync(path, TEXT);
  const changing = changeConfig(path, (text) => setKey(text, ["hostname"], "no spaces"));
  await expect(changing).rejects.toThrow(/unchanged.*\nconfig.toml:2: hostname: expected/);
  expect(readFileSync(path, "utf8")).toBe(TEXT);
  expect(readdirSync(folder.path)).toEqual(["config.toml"]);
});
