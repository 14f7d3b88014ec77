import { execFile } from "node:child_process";
import { rmSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { thisHost } from "../../src/engine/host.js";
import { Proctor } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { Store } from "../../src/store/store.js";
import { cli, startCli } from "../support/cli.js";
import { engineContainersOf } from "../support/containers.js";
import { hostWith, openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder, taskOf, unique } from "../support/folders.js";
import { closedGate } from "../support/gate.js";

const { proctor, docker, containersOf, lines } = await openProctor();
const task = await taskOf();
const soon = (read) => expect.poll(read, { timeout: 90_000, interval: 100 });
const FLAGS = ["--repeat", "6", "--concurrency", "2", "--id", "r"];

async function stored(cwd: string) {
  const store = await Store.open(join(cwd, ".proctor"));
  const [{ items }, events] = [await store.runs.rollouts("r", { limit: 1000 }), await store.trace.of("r")];
  await store.close();
  return {
    done: items.filter(({ status }) => status === "success"),
    results: events.filter(({ type }) => type === "dispatch.completed").length,
  };
}

/** Starts a run, and signals it while two rollouts are done and two are under way. Its task's folder is then gone. */
async function interrupted(signal: NodeJS.Signals) {
  const gate = await closedGate();
  gate.open(2);
  const [cwd, folder] = [folderOf(), taskFolder({ environment: { network: gate.network } })];
  const agent = ["--agent-command", `${gate.wait} && echo 2 > value.txt`];
  const { child, output, ended } = startCli(["run", folder, ...agent, ...FLAGS], { cwd });
  await soon(() => output.stderr).toContain("2/6 done");
  await soon(gate.waiting).toBe(2);
  child.kill(signal);
  await ended;
  rmSync(folder, { recursive: true });
  const { done } = await stored(cwd);
  expect(done).toHaveLength(2);
  return { cwd, done, gate, pid: child.pid };
}

test.each(["SIGINT", "SIGKILL"])(
  "after %s, resume gives each rollout one result and repeats none",
  async (signal) => {
    const { cwd, done, gate, pid } = await interrupted(signal);
    expect((await cli(["runs"], { cwd })).stdout).toContain(
      signal === "SIGINT" ? "cancelled" : "interrupted",
    );
    gate.open();
    const resumed = await cli(["resume", "r", "--json"], { cwd });
    expect([resumed.code, resumed.json().summary]).toMatchObject([0, { scored: 6, mean: 2 }]);
    expect(await stored(cwd)).toEqual({ done: expect.arrayContaining(done), results: 6 });
    await soon(() => engineContainersOf(docker, pid)).toEqual([]);
  },
);

test("a server finishes the run of a process that was killed, and no other process can take that from it", async () => {
  const { cwd, done, gate } = await interrupted("SIGKILL");
  const { child, output, ended } = startCli(["serve", "--port", "0"], { cwd });
  try {
    await soon(() => output.stdout).toContain("Listening");
    await soon(gate.waiting).toBe(2);
    expect((await cli(["resume", "r"], { cwd })).stderr).toContain("Another process is working");
    gate.open();
    await soon(() => stored(cwd)).toEqual({ done: expect.arrayContaining(done), results: 6 });
  } finally {
    child.kill("SIGKILL");
    await ended;
  }
});

test("a second control plane on the store sweeps nothing of a live run, and can cancel it", async () => {
  const id = await proctor.runs.submit({ tasks: [task], agent: { command: "sleep 99" } });
  await soon(containersOf).toHaveLength(2);
  await using other = await Proctor.open({ data: proctor.store.folder });
  await other.runs.adopt();
  expect([(await other.runs.state(id)).status, (await containersOf()).length]).toEqual(["running", 2]);
  await other.runs.cancel(id);
  expect((await proctor.runs.result(id)).status).toBe("cancelled");
});

test("a store that cannot grow is a clear error, and the run is finished once it can", async () => {
  const cwd = folderOf();
  // Past the limit a write fails, as on a full disk, if the signal that comes with it is ignored.
  const args = [
    '--import=data:text/javascript,process.on("SIGXFSZ", () => {})',
    packagePath("dist/cli/main.js"),
    "run",
    taskFolder(),
    "--agent-command",
    "head -c 200000 /dev/urandom > big",
    "--repeat",
    "12",
    "--concurrency",
    "1",
    "--reuse",
    "--id",
    "r",
  ];
  const full = await promisify(execFile)(
    "bash",
    ["-c", 'ulimit -f 1500; exec "$@"', "-", process.execPath, ...args],
    { cwd },
  ).catch((error) => error);
  expect(full).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/error: Could not write to the store.*proctor resume r/s),
  });
  const { done } = await stored(cwd);
  expect(done.length).toBeGreaterThan(0);
  expect((await cli(["resume", "r"], { cwd })).code).toBe(0);
  expect(await stored(cwd)).toEqual({ done: expect.arrayContaining(done), results: 12 });
});

test("when the engine goes away and comes back, a run waits, and spends no retry", async () => {
  // A relay to the real engine, so that other tests keep theirs.
  const [path, open] = [join(folderOf(), "s"), new Set()];
  const relay = createServer((ours) => {
    const theirs = connect(proctor.engine.info.host.replace("unix://", ""));
    for (const socket of [ours, theirs]) open.add(socket.on("error", () => {}));
    ours.pipe(theirs).pipe(ours);
  }).listen(path);
  const host = { ...thisHost(), env: { ...process.env, DOCKER_HOST: `unix://${path}` } };
  const gate = await closedGate();
  const earlier = (await engineContainersOf(docker)).map(({ Id }) => Id);
  try {
    await using cutOff = await Proctor.open({ host, data: folderOf() });
    const id = await cutOff.runs.submit({
      tasks: [await taskOf({ environment: { network: gate.network } })],
      agent: { command: gate.wait },
      repeat: 2,
      retries: 0,
    });
    await soon(gate.waiting).toBe(2);
    relay.close();
    for (const socket of open) socket.destroy();
    await soon(gate.waiting).toBe(0);
    gate.open();
    // This is the length of the outage. Nothing that is expected depends on it.
    setTimeout(() => relay.listen(path), 2000);
    expect((await cutOff.runs.result(id)).rollouts).toMatchObject(Array(2).fill({ score: 1, tries: 2 }));
  } finally {
    relay.close();
    for (const { Id } of (await engineContainersOf(docker)).filter(({ Id }) => !earlier.includes(Id)))
      await docker
        .getContainer(Id)
        .remove({ force: true })
        .catch(() => {});
  }
});

test("a command ends even if the engine never answers the wait for a container's removal", async () => {
  const path = join(folderOf(), "s");
  const relay = createServer((ours) => {
    ours
      .on("error", () => {})
      .once("data", (first) => {
        if (first.includes("/wait")) {
          ours.write("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n");
          return;
        }
        const theirs = connect(proctor.engine.info.host.replace("unix://", "")).on("error", () => {});
        theirs.write(first);
        ours.pipe(theirs).pipe(ours);
      });
  }).listen(path);
  const { child, ended } = startCli(["validate", taskFolder()], { env: { DOCKER_HOST: `unix://${path}` } });
  try {
    await expect.poll(() => child.exitCode, { timeout: 30_000 }).toBe(0);
    expect(await engineContainersOf(docker, child.pid)).toEqual([]);
  } finally {
    child.kill("SIGKILL");
    await ended;
    relay.close();
  }
});

test("a lost container is retried, and a grader's crash is not", async () => {
  const gate = await closedGate();
  const tasks = [await taskOf({ environment: { network: gate.network } })];
  const id = await proctor.runs.submit({ tasks, agent: { command: gate.wait } });
  await soon(gate.waiting).toBe(1);
  const agents = async () => (await containersOf()).filter(({ role }) => role === "agent");
  await soon(agents).toHaveLength(1);
  await (await agents())[0].kill();
  gate.open();
  expect((await proctor.runs.result(id)).rollouts).toMatchObject([{ score: 1, tries: 2 }]);
  expect(
    (await proctor.run({ tasks: [await taskOf({ grader: { command: "exit 1" } })], agent: "none" })).rollouts,
  ).toMatchObject([{ score: null, tries: 1 }]);
});

test("a task that cannot build fails once, not once for each rollout", async () => {
  const name = unique();
  const broken = await taskOf({ task: { name, description: "d" }, workspace: { setup: ["exit 1"] } });
  expect((await proctor.run({ tasks: [broken], agent: "none", repeat: 300 })).summary.failures.task).toBe(
    300,
  );
  expect(lines.filter((line) => line === `Building the image of ${name}`)).toHaveLength(1);
});

test("gc removes what is old and unused, and a dry run nothing", async () => {
  await using own = await Proctor.open({ host: hostWith("engine"), data: folderOf() });
  const text = unique();
  const fresh = await taskOf(
    { grader: { command: 'echo 1 > "$PROCTOR_RESULT"', args: { text } } },
    { "seed/a": text },
  );
  const { agentImage, graders } = await (await import("../../src/session/built-task.js")).buildTask(
    own,
    own.compile(fresh),
  );
  const {
    image: graderImage,
    mounts: [{ volume: privateVolume }],
  } = graders[0].container;
  const { rollouts } = await own.run({ tasks: [fresh], agent: { command: "touch b" } });
  const among = [agentImage.name, graderImage.name, privateVolume.name];
  await using _live = await own.startSandbox({ task: fresh });

  expect(await own.gc({ among })).toMatchObject({ images: [], volumes: [], submissions: { count: 0 } });
  const planned = await own.gc({ among, olderThan: 0, dryRun: true });
  expect(planned).toMatchObject({ images: [graderImage.name], volumes: [privateVolume.name] });
  expect(await own.gc({ among, olderThan: 0 })).toEqual({ ...planned, dryRun: false });
  expect(await own.engine.images.inspect(graderImage.name)).toBeUndefined();
  expect(
    (await cli(["show", rollouts[0].attempt], { env: { PROCTOR_DATA: own.store.folder } })).stdout,
  ).toMatch(/Score: 1.*proctor gc/s);
  expect((await own.run({ tasks: [fresh], agent: "none" })).summary.mean).toBe(1);
});
