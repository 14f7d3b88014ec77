import fc from "fast-check";
import { expect, test } from "vitest";
import { ownPathsOf } from "../../../src/grading/sealed/own-paths.js";

const IMAGE = { env: ["PATH=/usr/local/bin:/usr/bin"], workdir: "/app" };
const of = (script: string, image = {}) => ownPathsOf(script, { ...IMAGE, ...image }, "/root");

test.each([
  ["uv venv .checks", ["/app/.checks"]],
  ["uv venv --python 3.13 -q '/tmp/env' && echo done", ["/tmp/env"]],
  ["uv venv\r\n", ["/app/.venv"]],
  ["python3 -m venv \\\n  $HOME/env", ["/root/env"]],
  ["uv init; uv add pytest", ["/app/.venv"]],
  ["# uv venv .checks", []],
  ["uv venv $ELSEWHERE; uv venv .; uv venv /", []],
  ["source ~/.bashrc\n. /etc/profile.d/x.sh", ["/root/.bashrc"]],
])("%j makes these paths the tests' alone: %j", (script, fresh) => {
  expect(of(script).fresh).toEqual(fresh);
});

test("a tool's settings are the tests' own only if a script names the tool", () => {
  expect(of("curl -LsSf x | sh; apt-get update").own).toEqual(
    expect.arrayContaining(["/root/.curlrc", "/var/lib/dpkg/"]),
  );
  expect(of("grep x y").own).toEqual([
    "/usr/",
    "/bin/",
    "/sbin/",
    "/lib/",
    "/lib64/",
    "/etc/",
    "/root/.local/",
    "/usr/local/",
  ]);
});

test("an environment that the image or a script uses is the tests' own, but never the working folder", () => {
  const { own } = of("/opt/tools/bin/pytest; . env/bin/activate", {
    env: ["PATH=/opt/conda/bin:/app/bin:/root/bin:."],
  });
  expect(own).toEqual(expect.arrayContaining(["/opt/conda/", "/opt/tools/", "/app/env/"]));
  expect(own.filter((path) => ["/app/", "/root/", "/"].includes(path))).toEqual([]);
  expect(of("", { workdir: "/usr/src/app" }).shared).toEqual(["/usr/src/app"]);
});

test("whatever a script says, each path is absolute and plain, and none holds the working folder", () => {
  const words = [
    "uv venv",
    "source",
    ".",
    "..",
    "/",
    "-m venv",
    "~",
    "$HOME",
    "/bin/activate",
    "/bin/python",
    " ",
    "\n",
    "'",
    "app",
  ];
  const piece = fc.oneof(fc.constantFrom(...words), fc.string({ maxLength: 3 }));
  fc.assert(
    fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
      for (const path of of(pieces.join("")).own) {
        expect(path).toMatch(/^(\/(?!\.\.?(\/|$))[^/\0]+)+\/?$/);
        expect("/app/".startsWith(path)).toBe(false);
      }
    }),
    { seed: 16, numRuns: 2000 },
  );
});
