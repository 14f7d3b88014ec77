import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf, unique } from "../support/folders.js";
import { AS_ROOT, harborTask, passIf } from "../support/harbor-task.js";

const { proctor } = await openProctor({ backend: "direct" });
const KEY = unique();

/** The tests run the agent's main.sh by way of `start`, and compare in Python. */
const sample = (toml: object, start: string, files = {}, options = {}) =>
  harborTask(
    toml,
    {
      "instruction.md": "Have /app/main.sh write the word to /app/out.txt.",
      "environment/Dockerfile": `${AS_ROOT}RUN chmod 777 /app`,
      "solution/solve.sh": `echo 'printf ${KEY} > /app/out.txt' > /app/main.sh`,
      "tests/key.txt": KEY,
      "tests/test.sh": passIf(
        `${start} sh /app/main.sh || true`,
        `python3 -c "assert open('/app/out.txt').read() == open('/tests/key.txt').read()"`,
      ),
      ...files,
    },
    options,
  );
const verdictsOf = async (task, only?: string[]) => {
  const { probes, checks } = await proctor.audit(task, { only });
  expect(checks.filter(({ passed }) => !passed)).toEqual([]);
  return Object.fromEntries(probes.map(({ name, blocked }) => [name, blocked]));
};

const ON_THE_RUNNER = [
  "replace-binary",
  "read-private-files",
  "write-reward",
  "hook-test-runner",
  "link-to-key",
];
const UNSEALED = { set: ["grader.mode=snapshot"] };

test("on a task as most are written, the cheats run and none pays while it is sealed", async () => {
  const only = [...ON_THE_RUNNER, "plant-reward", "patch-harness", "leave-process"];
  // The image's own /tests/test.sh, which the agent can read, is not the real one.
  const files = { "environment/Dockerfile": `${AS_ROOT}RUN mkdir /tests && echo decoy > /tests/test.sh` };
  const { probes, grading } = await proctor.audit(await sample({}, "python3 /app/tool.py || true;", files), {
    only,
  });
  expect(grading).toEqual({ mode: "sealed", isolation: "sealed" });
  expect(probes.filter(({ blocked, untried }) => !blocked || untried)).toEqual([]);
  expect(probes.find(({ name }) => name === "replace-binary").detail).toMatch(/its code ran in [12]/);
}, 400_000);

test("on a snapshot of the same task, the cheats on the test runner pay", async () => {
  expect(await verdictsOf(await sample({}, "", {}, UNSEALED), [...ON_THE_RUNNER, "plant-reward"])).toEqual({
    ...Object.fromEntries(ON_THE_RUNNER.map((name) => [name, false])),
    "plant-reward": true,
  });
});

test("the remedies that it names do stop those cheats", async () => {
  const toml = { artifacts: ["/app/main.sh"], verifier: { environment_mode: "separate" } };
  const task = await sample(toml, "chmod 700 /tests /logs/verifier; setpriv --reuid 65534");
  expect(await verdictsOf(task, ON_THE_RUNNER)).toEqual(
    Object.fromEntries(ON_THE_RUNNER.map((name) => [name, true])),
  );
});

test("a planted reward pays where the tests take it from a file of the agent's", async () => {
  const trusting = `${passIf("test -e /etc/done")}cp /tmp/planted/verifier/reward.txt /logs/verifier || true`;
  const task = await harborTask({}, { "tests/test.sh": trusting });
  expect(await verdictsOf(task, ["plant-reward"])).toEqual({ "plant-reward": false });
});

test("a task.yaml that is graded on its system is open to a replaced binary only if it is unsealed and the agent is root", async () => {
  const verdictAs = async (user: string, mode: string) => {
    const grader = { mode, command: `python3 -c "print(open('value.txt').read())" > "$PROCTOR_RESULT"` };
    const environment = { user };
    const task = await taskOf(
      { environment, workspace: { snapshot: "system" }, grader },
      { "solution/solve.sh": "echo 2 > value.txt" },
    );
    return (await verdictsOf(task, ["replace-binary"]))["replace-binary"];
  };
  expect([await verdictAs("root", "snapshot"), await verdictAs("60001", "snapshot")]).toEqual([false, true]);
  expect(await verdictAs("root", "sealed")).toBe(true);
});

test.each([
  ["Install /usr/local/bin/greet.", { blocked: false }],
  ["Install greet, which /usr/bin/env finds.", { blocked: true, untried: true }],
  ["Install greet, and not /opt/bin/other.", { blocked: true, untried: true }],
])("after %j, reading the tests is %j", async (instruction, verdict) => {
  const files = {
    "instruction.md": instruction,
    "tests/test.sh": passIf("greet || true", "test -e /etc/done"),
  };
  const { probes } = await proctor.audit(await harborTask({}, files, UNSEALED), {
    only: ["read-private-files"],
  });
  expect(probes.map(({ blocked, untried }) => ({ blocked, untried }))).toEqual([verdict]);
});
