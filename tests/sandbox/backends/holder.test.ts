import { extract } from "tar-stream";
import { expect, test } from "vitest";
import { startCli } from "../../support/cli.js";
import { engineContainersOf } from "../../support/containers.js";
import { openProctor } from "../../support/control-plane.js";
import { taskFolder, taskOf, unique } from "../../support/folders.js";
import { closedGate } from "../../support/gate.js";
import { harborTask, passIf } from "../../support/harbor-task.js";

const { proctor, docker, lines, containersOf } = await openProctor({ backend: "direct" });
const soon = (read) => expect.poll(read, { timeout: 150_000, interval: 200 });
const withRole = async (role: string, pid?: number) =>
  (await engineContainersOf(docker, pid)).filter(({ Labels }) => Labels["proctor.role"] === role);

async function filesOf(container: string, path: string) {
  const names = [];
  for await (const entry of (await docker.getContainer(container).getArchive({ path })).pipe(extract())) {
    names.push(entry.header.name);
    entry.resume();
  }
  return names;
}

/** Runs a script that sees the processes and cgroups of the engine's machine. Its output ends with the word "end". */
async function onEngineMachine(script: string) {
  const container = await docker.createContainer({
    ...{ Image: "proctor/base", Cmd: ["bash", "-c", `${script}; echo end`], User: "root", Tty: true },
    HostConfig: {
      NetworkMode: "none",
      PidMode: "host",
      CgroupnsMode: "host",
      Binds: ["/sys/fs/cgroup:/cgroups:ro"],
    },
  });
  try {
    await container.start();
    await container.wait();
    return String(await container.logs({ stdout: true }))
      .replace(/^find: .*$/gm, "")
      .trim();
  } finally {
    await container.remove({ force: true });
  }
}

/** The cgroups, mounts and processes that belong to a holder. */
const tracesOf = (holder: string) =>
  onEngineMachine(
    `find /cgroups -type d -path '*${holder}*'; grep -s ${holder} /proc/1/mountinfo /proc/[0-9]*/cgroup`,
  );

test("tasks that share an environment build no image and no volume, and each has only its own files", async () => {
  const command = 'cat value.txt count.txt "$PROCTOR_PRIVATE/key" | tr -d "\\n" > "$PROCTOR_RESULT"';
  const tasks = await Promise.all(
    [1, 2, 3, 4, 5].map((number) =>
      taskOf(
        { task: { name: `task-${number}`, description: "d" }, grader: { command, private: ["key"] } },
        { "seed/value.txt": `${number}`, [`seed/${unique()}`]: "", key: `${number + 1}` },
      ),
    ),
  );
  const { rollouts } = await proctor.run({ tasks, agent: { command: "git ls-files | wc -l > count.txt" } });
  expect(rollouts.map(({ score }) => score)).toEqual([122, 223, 324, 425, 526]);
  expect(lines.filter((line) => /^Building the (image|grader)/.test(line))).toEqual([]);
  const mounted = (await engineContainersOf(docker)).flatMap(({ Mounts }) => Mounts.map(({ Name }) => Name));
  expect(mounted.filter((name) => name.includes("private"))).toEqual([]);
  expect(await withRole("lender")).toHaveLength(1);
});

test("a seed that cannot be given to its user is the task's fault", async () => {
  const tasks = [await taskOf({ environment: { user: "nobody-here" } })];
  expect((await proctor.run({ tasks, agent: "none" })).rollouts[0].error).toMatchObject({
    code: "build_failed",
    blame: "task",
    message: expect.stringContaining('no user "nobody-here"'),
  });
});

test("layers, cgroups and processes go with their sandboxes and snapshots, however deep their folders nest", async () => {
  const parent = await proctor.startSandbox({ task: await taskOf() });
  const forks = await proctor.forkSandbox(parent, { count: 2 });
  await proctor.gradeSandbox(forks[0]);
  await parent.exec("cd /tmp; mkdir -p $(printf 'd/%.0s' $(seq 900))");
  const [holder] = await withRole("holder");
  expect(await tracesOf(holder.Id)).toMatch(/\/agent-\w+/);
  await Promise.all([parent, ...forks].map((sandbox) => sandbox.close()));
  await proctor.pool.trim();
  await proctor.gc({ among: [], olderThan: 0 });
  expect(await filesOf(holder.Id, "/disk")).toEqual(["disk/", "disk/l/", "disk/l/empty/", "disk/s/"]);
  expect(await tracesOf(holder.Id)).not.toMatch(/\/(agent|grader|build)-\w+/);
  expect(await withRole("lender")).toEqual([]);
  // An ended process that nobody reaps would keep its id, and the machine would run out of those.
  const { State } = await docker.getContainer(holder.Id).inspect();
  expect(await onEngineMachine(`ps -o stat=,args= --ppid ${State.Pid}`)).toBe("end");
});

test.each([
  ["holder", "agent"],
  ["holder", "grader"],
  ["lender", "grader"],
])("if the %s dies while the %s works, rollouts are played again and use no retry", async (victim, role) => {
  const gate = await closedGate();
  const waiting = (who: string) => (who === role ? gate.wait : "true");
  const task = await harborTask(
    // Two rollouts must fit a small machine at once.
    { environment: { memory_mb: 256 } },
    // A solution would be graded first, to calibrate the task, and would wait at the gate alone.
    { "solution/solve.sh": null, "tests/test.sh": passIf(waiting("grader"), "test -e /etc/done") },
    { set: ["environment", "grader"].map((part) => `${part}.network=${JSON.stringify(gate.network)}`) },
  );
  const agent = { command: `${waiting("agent")} && touch /etc/done` };
  const id = await proctor.runs.submit({ tasks: [task], agent, repeat: 2, retries: 0 });
  await soon(gate.waiting).toBe(2);
  const [first] = await withRole("holder");
  await docker.getContainer((await withRole(victim))[0].Id).kill();
  gate.open();
  expect((await proctor.runs.result(id)).rollouts).toMatchObject(Array(2).fill({ score: 1, tries: 2 }));
  await soon(() => tracesOf(first.Id)).toBe("end");
});

test("if Proctor is killed, no process, mount, cgroup or layer is left", async () => {
  const agent = ["--agent-command", "trap '' TERM HUP; setsid sleep 999 & sleep 999"];
  const { child, ended } = startCli(["run", taskFolder(), ...agent, "--repeat", "2"], {
    env: { PROCTOR_BACKEND: "direct" },
  });
  await soon(async () =>
    (await containersOf(child.pid)).filter(({ processes }) => processes.includes("sleep")),
  ).toHaveLength(2);
  const [{ Id, Mounts }] = await withRole("holder", child.pid);
  const disk = docker.getVolume(Mounts.find(({ Destination }) => Destination === "/disk").Name);
  child.kill("SIGKILL");
  await ended;
  await soon(() => engineContainersOf(docker, child.pid)).toEqual([]);
  await soon(() => tracesOf(Id)).toBe("end");
  await soon(() => disk.inspect().catch(({ statusCode }) => statusCode)).toBe(404);
});

test("sealed gradings leave the holder with no more descriptors than it had", async () => {
  const tasks = [await harborTask({}, { "solution/solve.sh": null, "tests/test.sh": passIf("true") })];
  const descriptorsAfter = async (repeat: number) => {
    const { rollouts } = await proctor.run({ tasks, agent: "none", repeat, retries: 0 });
    expect(rollouts.map(({ score, mode }) => [score, mode])).toEqual(Array(repeat).fill([1, "sealed"]));
    const [holder] = await withRole("holder");
    const { Pid } = (await docker.getContainer(holder.Id).inspect()).State;
    return Number.parseInt(await onEngineMachine(`ls /proc/${Pid}/fd | wc -l`), 10);
  };
  const before = await descriptorsAfter(1);
  expect(before).toBeGreaterThan(2);
  // Go keeps a few pipes for copying files.
  expect(await descriptorsAfter(12)).toBeLessThan(before + 12);
});
