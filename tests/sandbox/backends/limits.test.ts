import { expect, test } from "vitest";
import { tryLimits } from "../../../src/sandbox/backends/engine-trial.js";
import { isGvisor, onEachBackend, ROOT_SYSTEM } from "../../support/backends.js";
import { taskOf } from "../../support/folders.js";

/** The limits that this engine is known not to enforce. */
const UNENFORCED = process.env.PROCTOR_TEST_UNENFORCED?.split(",").filter(Boolean) ?? [];
const FORKS = `python3 -c 'import os, time\nfor n in range(60):\n  if os.fork() == 0: time.sleep(99)' > /dev/null 2>&1`;
const ALLOCATE = `python3 -c "b'x' * 2**28"`;

onEachBackend(({ proctor, play, lines, backend }) => {
  const rootTask = (limits: object) =>
    taskOf({ ...ROOT_SYSTEM, environment: { ...ROOT_SYSTEM.environment, ...limits } });

  if (backend === "engine")
    test("trying the limits finds those that the engine does not enforce", async () => {
      expect(await tryLimits(proctor)).toEqual(UNENFORCED);
    });

  if (UNENFORCED.length > 0) {
    test("a limit that is not enforced is a warning, and is recorded on the rollout", async () => {
      const rollout = await play(await rootTask({ memory: "64m" }), { command: ALLOCATE });
      expect(rollout).toMatchObject({ score: 1, agent: { exitCode: 0 }, unenforced: UNENFORCED });
      expect(lines.filter((line) => line.includes("does not enforce"))).toHaveLength(1);
    });
  } else if (isGvisor) {
    test("running out of memory ends the sandbox, and is the agent's failure", async () => {
      expect(await play(await rootTask({ memory: "128m" }), { command: ALLOCATE })).toMatchObject({
        score: null,
        tries: 1,
        error: { code: "too_large", blame: "agent", message: expect.stringContaining("out of memory") },
      });
    });

    test("the limit on processes refuses one more, and the sandbox lives on", async () => {
      await using sandbox = await proctor.startSandbox({ task: await rootTask({ pids: 40 }) });
      expect(await sandbox.exec(FORKS)).toMatchObject({ exitCode: 1 });
      await sandbox.endProcesses();
      expect((await proctor.gradeSandbox(sandbox)).score).toBe(1);
    });
  } else {
    test("the limits on memory, processes and CPU hold for root", async () => {
      const task = await rootTask({ memory: "64m", pids: 40, cpus: 0.5 });
      await using sandbox = await proctor.startSandbox({ task });
      expect(await sandbox.exec(ALLOCATE)).toMatchObject({ exitCode: 137, outOfMemory: true });
      expect(await sandbox.exec(FORKS)).toMatchObject({ exitCode: 1, pidsExhausted: true });
      await sandbox.endProcesses();
      const throttled = "grep -qs '^nr_throttled [1-9]' /sys/fs/cgroup/cpu.stat /sys/fs/cgroup/cpu/cpu.stat";
      const spin = `for n in 1 2 3 4; do while :; do :; done & done; until ${throttled}; do sleep 0.1; done; kill $(jobs -p)`;
      expect(await sandbox.exec(spin, { timeout: 120 })).toMatchObject({ exitCode: 0, timedOut: false });
    });
  }
});
