import { connect } from "node:net";
import { expect, test } from "vitest";
import { LIMITS } from "../../src/limits.js";
import { packagePath } from "../../src/package-root.js";
import { listen } from "../../src/sandbox/listen.js";
import { packTree } from "../../src/tree/pack-tree.js";
import { scanFolder } from "../../src/tree/scan-folder.js";
import { contentOf } from "../../src/tree/tree.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { faultyProxy } from "../support/faulty-proxy.js";
import { taskFolder } from "../support/folders.js";
import { imageOf } from "../support/images.js";
import { bash, providerServer } from "../support/provider-server.js";

const provider = await providerServer();
const { proctor } = await openProctor();
const proxy = await faultyProxy((await openApi(proctor)).url);

// The client is installed by its path in a container, so that the machine needs no Python.
const source = await scanFolder(packagePath("clients/python"), LIMITS.upload);
const installed = source.filter(({ type, path }) => type === "file" && /^(src\/|pyproject)/.test(path));
const files = await Promise.all(installed.map(async (file) => [file.path, String(await contentOf(file))]));
const image = await imageOf(proctor, ["RUN pip install --quiet /app"], Object.fromEntries(files));
const sandbox = await proctor.startSandbox({ image });
await sandbox.files.unpack(".", packTree(source));
await sandbox.files.unpack("task", packTree(await scanFolder(taskFolder(), LIMITS.upload)));
listen(sandbox, 7100, LIMITS.connections, (inside) => {
  const outside = connect(proxy.port, "127.0.0.1").on("error", () => inside.destroy());
  inside
    .on("close", () => outside.destroy())
    .pipe(outside)
    .pipe(inside);
});
const env = { PROCTOR_URL: "http://127.0.0.1:7100/behind", PROCTOR_TOKEN: "secret", TASK: "task" };

test("the Python client passes its own tests against the server", async () => {
  provider.script = ({ made }) => (made ? { text: "Thanks." } : { calls: [["ask", {}]] });
  const { stderr, exitCode } = await sandbox.exec("python3 -m unittest discover tests", { env });
  expect(stderr).toMatch(/Ran [1-9]\d* tests.*\n\nOK\n$/);
  expect(exitCode).toBe(0);
});

test("its example collects a group of rollouts with their rewards", async () => {
  const values = ["1", "4", "nothing"];
  provider.script = ({ made }) => (made ? { text: "Set." } : bash(`echo ${values.pop()} > value.txt`));
  const { stdout, stderr } = await sandbox.exec("python3 examples/collect_group.py task gpt-x 3", { env });
  expect(stderr).toBe("");
  expect(stdout.trim().split("\n").sort()).toEqual([
    "no reward, blame: grader",
    "reward 1, advantage -1.5",
    "reward 4, advantage +1.5",
  ]);
});

test("its other example runs a command with the blocking client", async () => {
  expect(await sandbox.exec("python3 examples/hello_sandbox.py", { env })).toMatchObject({
    stdout: "hello world\n",
    stderr: "",
  });
});

test("it is installed with its mark for type checkers", async () => {
  const marked =
    "import importlib.resources as r; print(r.files('proctor_client').joinpath('py.typed').is_file())";
  expect((await sandbox.exec(["python3", "-c", marked], { cwd: "/" })).stdout).toBe("True\n");
});
