import { connect, createServer } from "node:net";
import { join } from "node:path";
import { Transform } from "node:stream";
import { expect, onTestFinished, test } from "vitest";
import { Proctor } from "../../../src/index.js";
import { capabilitiesOf } from "../../../src/sandbox/backend.js";
import { startAppletSandbox } from "../../../src/sandbox/backends/direct/applets.js";
import { appArmorOf, Holder } from "../../../src/sandbox/backends/direct/holder.js";
import { obstacleOn } from "../../../src/sandbox/backends/direct/self-check.js";
import { cli } from "../../support/cli.js";
import { engineContainersOf } from "../../support/containers.js";
import { hostWith, openProctor } from "../../support/control-plane.js";
import { folderOf, taskFolder, taskOf } from "../../support/folders.js";

const { proctor, docker } = await openProctor({ backend: "direct" });
const doctor = async (env: object) => (await cli(["doctor", "--json"], { env })).json();

/** A relay to the real engine that, like a strict policy, gives a container no SYS_ADMIN. */
function engineWithoutSysAdmin() {
  const [path, { protocol, pathname, hostname, port }] = [
    join(folderOf(), "s"),
    new URL(proctor.engine.info.host),
  ];
  const relay = createServer({ allowHalfOpen: true }, (ours) => {
    const theirs = connect(protocol === "unix:" ? { path: pathname } : { host: hostname, port });
    const strip = new Transform({
      transform: (chunk, _, done) =>
        done(null, Buffer.from(chunk.toString("latin1").replace('"SYS_ADMIN",', " ".repeat(12)), "latin1")),
    });
    for (const socket of [ours, theirs]) socket.on("error", () => {});
    ours.pipe(strip).pipe(theirs).pipe(ours);
  }).listen(path);
  onTestFinished(() => void relay.close());
  return `unix://${path}`;
}

test("`auto` chooses the direct backend, and `doctor` names the one in use", async () => {
  expect((await doctor({ PROCTOR_BACKEND: "" })).backend).toEqual({ name: "direct" });
  expect((await doctor({ PROCTOR_BACKEND: "engine" })).backend).toEqual({ name: "engine" });
});

test("where a holder cannot start, `auto` uses the engine and says why, and `direct` fails", async () => {
  const DOCKER_HOST = engineWithoutSysAdmin();
  const reason = expect.stringMatching(/^A holder cannot start: .*operation not permitted/);
  expect((await doctor({ DOCKER_HOST, PROCTOR_BACKEND: "auto" })).backend).toEqual({
    name: "engine",
    reason,
  });
  const run = (PROCTOR_BACKEND: string) =>
    cli(["run", taskFolder(), "--agent", "none", "--json"], { env: { DOCKER_HOST, PROCTOR_BACKEND } });
  expect((await run("auto")).json().rollouts).toMatchObject([{ score: 1 }]);
  expect((await run("direct")).json().rollouts).toMatchObject([
    { score: null, error: { blame: "infrastructure", message: reason } },
  ]);
});

test("an unknown backend is refused", async () => {
  await expect(Proctor.open({ host: hostWith("crun"), data: folderOf() })).rejects.toThrow(
    'PROCTOR_BACKEND is "crun". It must be one of auto, direct, engine.',
  );
});

test.each([
  [["name=seccomp,profile=builtin", "name=apparmor", "name=cgroupns"], "runc", undefined],
  [["name=seccomp,profile=builtin", "name=rootless"], "runc", "rootless"],
  [["name=userns"], "runc", "remaps users"],
  [["name=selinux"], "runc", "SELinux"],
  [["name=seccomp,profile=/etc/docker/strict.json"], "runc", "seccomp profile"],
  [[], "runsc", "runtime is runsc"],
])("an engine with %j and %s is judged by what a holder would lose", (options, runtime, reason) => {
  const engine = { confinement: { options, runtime }, info: { unenforced: [] } };
  expect(obstacleOn(engine)).toEqual(reason && expect.stringContaining(reason));
});

test("the holder's check fails for each limit that is not in force", async () => {
  const holder = await Holder.start(proctor);
  onTestFinished(() => holder.close());
  const limits = { memory: 16 << 20, pids: 32, cpus: 1 };
  const probe = async (missing: object, profile = appArmorOf(proctor.engine)) => {
    const request = { ...limits, ...missing, layers: [], env: [], capabilities: capabilitiesOf({}) };
    await using sandbox = await startAppletSandbox(holder, request);
    await sandbox.run(["probe", `${limits.memory}`, `${limits.pids}`, "100000", profile]);
  };
  await probe({});
  await expect(probe({ memory: 0 })).rejects.toThrow("limit on memory is not enforced");
  await expect(probe({ pids: 0 })).rejects.toThrow("limit on processes is not enforced");
  await expect(probe({ cpus: 0 })).rejects.toThrow("limit on CPU is not enforced");
  await expect(probe({}, "another")).rejects.toThrow("AppArmor profile another is not enforced");
});

test("a task that names a runtime gets it from the engine, even on the direct backend", async () => {
  await using sandbox = await proctor.startSandbox({
    task: await taskOf({ environment: { runtime: "runc" } }),
  });
  expect((await docker.getContainer(sandbox.containerId).inspect()).HostConfig.Runtime).toBe("runc");
  expect((await proctor.gradeSandbox(sandbox)).score).toBe(1);
});

test("`reuse` gives fresh containers on the direct backend, and closing Proctor removes its holder", async () => {
  const before = await engineContainersOf(docker);
  const own = await Proctor.open({ host: hostWith("direct"), data: folderOf() });
  const { summary } = await own.run({
    tasks: [await taskOf()],
    agent: "none",
    repeat: 3,
    concurrency: 1,
    reuse: true,
  });
  expect([summary.scored, own.pool.counts.reused]).toEqual([3, 0]);
  await own.close();
  expect(await engineContainersOf(docker)).toHaveLength(before.length);
});
