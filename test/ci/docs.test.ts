import { expect, test } from "bun:test";
import { existsSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

const ROOT = join(import.meta.dir, "../..");
const PAGES = ["README.md", ...new Bun.Glob("docs/**/*.md").scanSync(ROOT)];

function read(page: string) {
  return readFileSync(join(ROOT, page), "utf8").replace(/^```.*?^```/gms, "");
}

/** As GitHub makes them. A repeated heading gets a number. */
function anchorsOf(page: string) {
  const anchors: string[] = [];
  for (const [, heading] of read(page).matchAll(/^#+ (.*)/gm)) {
    const plain = heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-");
    let anchor = plain;
    for (let count = 1; anchors.includes(anchor); count++) anchor = `${plain}-${count}`;
    anchors.push(anchor);
  }
  return anchors;
}

test.each(PAGES)("the links and source files that %s names exist", (page) => {
  const broken: string[] = [];
  for (const [link, path, anchor] of read(page).matchAll(/\]\((?!\w+:)([^)#]*)(?:#([^)]*))?\)/g)) {
    const target = path ? join(dirname(page), path) : page;
    const exists = existsSync(join(ROOT, target));
    if (!exists || (anchor && !anchorsOf(target).includes(anchor))) broken.push(link);
  }
  for (const [, file] of read(page).matchAll(/`([\w.-]+\/[\w./-]+\.ts)`/g)) {
    if (!["", "src"].some((folder) => existsSync(join(ROOT, folder, file)))) broken.push(file);
  }
  expect(broken).toEqual([]);
});

test("the README leads to every page", () => {
  expect(PAGES.slice(1).filter((page) => !read("README.md").includes(`(${page})`))).toEqual([]);
});
