import { existsSync, readdirSync, readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Command } from "commander";
import { describe, expect, test } from "vitest";
import { createProgram } from "../../src/cli/program.js";
import { packagePath } from "../../src/package-root.js";

const read = (path: string) => readFileSync(packagePath(path), "utf8");
const pages = readdirSync(packagePath("docs"))
  .filter((name) => name.endsWith(".md"))
  .map((name) => `docs/${name}`);
const anchorsOf = (page: string) =>
  [...read(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

describe.each(["README.md", "CONTRIBUTING.md", ...pages])("%s", (page) => {
  test("quotes its code from files, as they are", () => {
    const blocks = read(page).matchAll(/(?:<!-- (\S+) -->\n)?```(\w*)\n(.*?)^```/gms);
    const wrong = [...blocks].filter(([, path, language, code]) =>
      path ? code !== read(path) : !["", "sh", "text"].includes(language),
    );
    expect(wrong.map(([block]) => block)).toEqual([]);
  });

  test("links only to files and headings that exist", () => {
    const links = read(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g);
    const broken = [...links].filter(([, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page;
      return !existsSync(packagePath(target)) || (anchor && !anchorsOf(target).includes(anchor));
    });
    expect(broken.map(([link]) => link)).toEqual([]);
  });
});

test("the index lists every other page", () => {
  const index = "docs/README.md";
  expect(pages.filter((page) => !read(index).includes(`](${basename(page)})`))).toEqual([index]);
});

const below = (parent: Command, path = ""): [string, Command][] =>
  parent.commands.flatMap((each) => [[path + each.name(), each], ...below(each, `${each.name()} `)]);

test.each(below(createProgram()))("the help of `%s` has an example that parses", async (name, command) => {
  const help: string[] = [];
  command.configureOutput({ writeOut: (text) => help.push(text) }).outputHelp();
  const [, example] = /^Example:\n {2}proctor (.*)$/m.exec(help.join("")) ?? [];

  const program = createProgram();
  const reached: string[] = [];
  for (const [path, each] of below(program)) each.action(() => void reached.push(path));
  await program.parseAsync(example.split(" "), { from: "user" });
  expect(reached.join()).toMatch(new RegExp(`^${name}\\b`));
  expect(read("docs/cli.md")).toContain(`\`${name.split(" ")[0]}`);
});
