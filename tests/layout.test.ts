import { readdirSync, readFileSync } from "node:fs";
import { posix } from "node:path";
import { transformSync } from "esbuild";
import { expect, test } from "vitest";
import { packagePath } from "../src/package-root.js";

const read = (path: string) => readFileSync(packagePath(path), "utf8");
const table = read("docs/architecture.md").split("| In `src/` | Job |")[1].split("\n\n")[0];
const order = [...table.matchAll(/^\| (`.*?`) \|/gm)].flatMap(([, cell]) => cell.match(/[\w.]+/g));
const files = readdirSync(packagePath("src"), { recursive: true }).filter((path) => /\.tsx?$/.test(path));

const partOf = (path: string) => path.split("/")[0].replace(/\.js$/, ".ts");
/** Loose files are at the bottom. */
const rankOf = (path: string) => (order.includes(partOf(path)) ? order.indexOf(partOf(path)) : order.length);
/** Every import, including those of types, re-exports and dynamic imports. */
const imports = files.flatMap((file) =>
  [...read(`src/${file}`).matchAll(/\b(?:from |import\(?\s*)"([^"]+)"/g)].map(([, name]) => ({ file, name })),
);
const edges = imports.flatMap(({ file, name }) => {
  const stem = posix.join(file, "..", name).replace(/\.js$/, "");
  const target =
    name.startsWith(".") && files.find((each) => each === `${stem}.ts` || each === `${stem}.tsx`);
  return target ? [{ file, target }] : [];
});

test("the architecture page lists every folder of src/, and no other", () => {
  const folders = new Set(files.filter((path) => path.includes("/")).map(partOf));
  expect(order.filter((name) => !name.endsWith(".ts")).sort()).toEqual([...folders].sort());
});

test("imports point down its list", () => {
  const own = imports.filter(({ name }) => name.startsWith("."));
  expect(own.length).toBeGreaterThan(files.length);
  expect(own.filter(({ file, name }) => rankOf(posix.join(file, "..", name)) < rankOf(file))).toEqual([]);
});

function cyclesIn(graph: { file: string; target: string }[]): string[] {
  const [cycles, done] = [[] as string[], new Set<string>()];
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(" > "));
    if (path.includes(file) || done.has(file)) return;
    for (const edge of graph) if (edge.file === file) visit(edge.target, [...path, file]);
    done.add(file);
  };
  for (const { file } of graph) visit(file, []);
  return cycles;
}

test("no imports form a cycle, not even those of types", () => {
  expect(cyclesIn(edges)).toEqual([]);
  const backward = { file: "errors.ts", target: "session/session.ts" };
  expect(cyclesIn([...edges, backward])).not.toEqual([]);
});

const formats = [...new Set(files.flatMap((path) => /^formats\/([^/]+)\//.exec(path)?.[1] ?? []))];
const ENTRY_POINTS = ["cli", "api", "index.ts", "proctor.ts"];
const outsideFormats = ({ file }: { file: string }) => partOf(file) !== "formats";

test("only the entry points import src/formats/, and none of them imports a single format", () => {
  expect(formats).toEqual(expect.arrayContaining(["coral", "harbor", "hud", "native"]));
  const inward = edges.filter(outsideFormats).filter(({ target }) => partOf(target) === "formats");
  expect(inward.length).toBeGreaterThan(0);
  const isAllowed = ({ file, target }) =>
    ENTRY_POINTS.includes(partOf(file)) && target.split("/").length === 2;
  expect(inward.filter((edge) => !isAllowed(edge))).toEqual([]);
});

/** These files use another project's name for a reason other than the format of a task. */
const MAY_NAME = {
  "cli/task-flags.ts": "help text",
  "grading/remote-scenario.ts": "the name of a tool in a wire protocol",
  "image/guest-volume.ts": "the name of a package in the Python kit",
  "mcp/bridge.ts": "the command line of an MCP server",
};

test("no code outside src/formats/ names a format, or reads a format's own fields", () => {
  const names = formats.filter((name) => name !== "native").join("|");
  const pattern = new RegExp(`${names}|\\.served\\b|[{,] ?served ?[,}:]`, "i");
  const codeOf = (file: string) =>
    transformSync(read(`src/${file}`), { loader: file.endsWith("x") ? "tsx" : "ts", minifyWhitespace: true })
      .code;
  const naming = files.filter((file) => outsideFormats({ file }) && pattern.test(codeOf(file)));
  expect(naming.sort()).toEqual(Object.keys(MAY_NAME));
});

test.each([
  ["dockerode", "engine"],
  ["bullmq", "fleet"],
  ["pg", "store"],
])("only one folder knows %s", (library, folder) => {
  const users = imports.filter(({ name }) => name === library).map(({ file }) => partOf(file));
  expect([...new Set(users)]).toEqual([folder]);
});

test("only a backend starts, commits or removes a sandbox's container", () => {
  const calling = files.filter((file) =>
    /\bcontainers\s*\.(start|commit|remove)\(/.test(read(`src/${file}`)),
  );
  expect(
    calling.filter((file) => partOf(file) !== "engine" && !file.startsWith("sandbox/backends/")),
  ).toEqual([]);
  expect(calling).toContain("sandbox/backends/engine.ts");
});
