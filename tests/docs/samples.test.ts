import { execFile } from "node:child_process";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { packagePath } from "../../src/package-root.js";
import { openApi } from "../support/api.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf } from "../support/folders.js";
import { pythonServersImage } from "../support/images.js";
import { bash, providerServer } from "../support/provider-server.js";
import { verdict } from "../support/scripted-model.js";

const provider = await providerServer();
const { proctor } = await openProctor();
const api = await openApi(proctor);

/** What a program prints, in a folder that has the task of `proctor init`. */
async function printedBy(program: string, ...args: string[]) {
  const cwd = folderOf();
  cpSync(packagePath("template"), join(cwd, "my-task"), { recursive: true });
  const PATH = `${packagePath("node_modules/.bin")}:${process.env.PATH}`;
  const env = { ...process.env, PATH, PROCTOR_DATA: "", PROCTOR_URL: api.url, PROCTOR_TOKEN: "secret" };
  const ran = promisify(execFile)(program, args, { cwd, env });
  return (await ran.catch(({ message, stdout }) => Promise.reject(new Error(message + stdout)))).stdout;
}
const sample = (name: string, ...args: string[]) =>
  printedBy("tsx", packagePath(`docs/samples/${name}`), ...args);
const length = { calls: [["length", { word: "strawberry" }]] };

test("the samples compile against the built library's types", async () => {
  expect(await printedBy("tsc", "--project", packagePath("docs/samples"))).toBe("");
});

test("own-loop.ts scores each model's group of rollouts", async () => {
  provider.script = ({ body, made }) => {
    if (body.model === "gpt-5-mini") return { text: "9" };
    return made ? { text: body.messages.at(-1).content } : length;
  };
  expect(await sample("own-loop.ts")).toBe("gpt-5 1\ngpt-5 1\ngpt-5-mini 0\ngpt-5-mini 0\n");
});

test("model-agent.ts has one agent play a task and a scenario", async () => {
  provider.script = ({ text, made }) => {
    if (made) return { text: "10" };
    return text.includes("strawberry") ? length : bash('sed -i "s/, key=str//" sort.py');
  };
  expect(await sample("model-agent.ts")).toBe("On a task: 1\nOn a scenario: 1\n");
});

test("weighted-scenario.ts weighs the state of the sandbox against the answer", async () => {
  provider.play(bash("gzip app.log"), { text: "It is app.gz." });
  expect(await sample("weighted-scenario.ts")).toBe("0.75\n");
});

test("bridge.ts calls a tool of an image", async () => {
  expect(await sample("bridge.ts", await pythonServersImage(proctor))).toMatch(
    /^convert_time\n.*T21:00:00\+09:00/s,
  );
});

test("library.ts runs a task, and grades a sandbox that it has changed", async () => {
  expect(await sample("library.ts")).toMatch(/^1\nM sort.py\n0(\.\d+)?\n$/);
});

test("sandbox.ts fetches a page from a sandbox, and starts another from its snapshot", async () => {
  expect(await sample("sandbox.ts")).toBe("hello world\nindex.html\n");
});

test("fork.ts grades two moves from one start", async () => {
  expect(await sample("fork.ts")).toBe("1\n0\n");
});

test("http.sh solves a task with curl", async () => {
  expect(await printedBy("bash", "-e", packagePath("docs/samples/http.sh"))).toBe("0\n1\n");
});

test.each([
  ["checks", { "result.txt": "20" }, "Paris, sorry.", 0.8],
  ["script-grader", { "result.txt": "20" }, "Lyon", 0.75],
  ["python-grader", { "solve.py": "print(20)" }, "", 1],
])("the task %s grades %j", async (name, files, answer, score) => {
  provider.script = ({ text }) => ({ text: verdict(text.includes("Explains the method")) });
  const graded = await cli([
    "grade",
    packagePath(`docs/samples/${name}`),
    folderOf(files),
    "--answer",
    answer,
    "--json",
  ]);
  expect(graded.json()).toMatchObject({ score: expect.closeTo(score) });
});
