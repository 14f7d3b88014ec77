import { expect, test } from "vitest";
import { onEachBackend } from "../../support/backends.js";
import { AS_ROOT, harborTask, passIf, REWARD } from "../../support/harbor-task.js";

const OFFLINE = { environment: { allow_internet: false } };
const NO_SOLUTION = { "solution/solve.sh": null };
const SERVER = `cat > server.py <<'END'
import os, socket
server = socket.socket(socket.AF_UNIX)
server.bind("/run/shop.sock")
server.listen()
open("/run/shop.pid", "w").write(str(os.getpid()))
while True:
    connection, _ = server.accept()
    name = connection.recv(99).decode()
    open(f"/var/log/{name}", "w").write("served")
    connection.sendall(b"done")
END
setsid python3 server.py > /dev/null 2>&1 &
until [ -s /run/shop.pid ]; do sleep 0.02; done`;
const USES_SERVER = passIf(
  `python3 -c 'import socket; s = socket.socket(socket.AF_UNIX); s.connect("/run/shop.sock"); s.send(b"new"); s.recv(9)'`,
  "grep served /var/log/new",
  'pid=$(cat /run/shop.pid); test "$(pgrep -f "python3 server.py")" = $pid; grep -q server.py /proc/$pid/cmdline',
  "kill $pid; timeout 10 tail --pid $pid -s 0.02 -f /dev/null; test ! -e /proc/$pid",
);

onEachBackend(({ proctor, play, backend }) => {
  const isDirect = backend === "direct";

  test.each([undefined, "snapshot", "in_place"])(
    "the tests can call, list and stop the agent's processes, and read what they write, with grader.mode %s",
    async (mode) => {
      const set = mode ? [`grader.mode=${mode}`] : [];
      const task = await harborTask(OFFLINE, { ...NO_SOLUTION, "tests/test.sh": USES_SERVER }, { set });
      const rollout = await play(task, { command: SERVER });
      expect(rollout, rollout.log).toMatchObject({
        score: 1,
        live: true,
        mode: isDirect ? (mode ?? "sealed") : "in_place",
      });
      expect(rollout.unsealed).toBe(
        isDirect || mode ? undefined : "The engine backend cannot seal a grading.",
      );
    },
  );

  test("a process that keeps writing a reward earns nothing", async () => {
    const forge = `echo 1 > ${REWARD}; echo '{"reward": 1}' > /logs/verifier/reward.json`;
    const command = `(for turn in $(seq 3000); do ${forge}; sleep 0.02; done) > /dev/null 2>&1 &`;
    const files = { ...NO_SOLUTION, "tests/test.sh": passIf("sleep 0.1; false") };
    expect((await play(await harborTask(OFFLINE, files), { command })).score).toBe(0);
  });

  test("the tests find what the image has in /tests, and nothing that the agent put there", async () => {
    const task = await harborTask(OFFLINE, {
      ...NO_SOLUTION,
      "environment/Dockerfile": `${AS_ROOT}RUN mkdir -p /tests/data && echo image | tee /tests/data/kept /tests/data/new`,
      "tests/data/new": "tests\n",
      "tests/test.sh": passIf('test "$(cat /tests/data/* | xargs)" = "image tests"'),
    });
    const rollout = await play(task, { command: "echo agent | tee /tests/data/kept /tests/data/planted" });
    expect(rollout, rollout.log).toMatchObject({ score: 1, mode: isDirect ? "sealed" : "snapshot" });
  });

  test("what one step's tests install is there for the next step, and those tests are not", async () => {
    const task = await harborTask(
      { ...OFFLINE, steps: [{ name: "one" }, { name: "two" }] },
      {
        ...{ ...NO_SOLUTION, "instruction.md": null, "tests/test.sh": null },
        ...{
          "steps/one/instruction.md": "One.",
          "steps/two/instruction.md": "Two.",
          "steps/one/tests/key": "hidden",
        },
        "steps/one/tests/test.sh": passIf(
          "cp /usr/bin/true /usr/local/bin/installed; touch /app/left; git hash-object /tests/key",
        ),
        "steps/two/tests/test.sh": passIf("installed; test -e /app/left; test -e /app/clean"),
      },
    );
    const command =
      "installed && test ! -e /tests/key && test ! -e /logs/verifier/reward.txt && rm -rf ~/.local && touch clean";
    const rollout = await play(task, { command });
    expect(rollout.score, rollout.log).toBe(1);
  });

  test("a grade that is asked for from outside leaves the sandbox running, and one that the agent asks for leaves it untouched", async () => {
    const files = { ...NO_SOLUTION, "tests/test.sh": passIf("touch /app/graded", "pgrep -x sleep") };
    const task = await harborTask(OFFLINE, files);
    await using sandbox = await proctor.startSandbox({ task });
    await sandbox.exec("sleep 300 > /dev/null 2>&1 &");
    expect((await proctor.gradeSandbox(sandbox)).score).toBe(1);
    expect((await sandbox.exec("pgrep -cx sleep; ls -A /tests /logs/verifier | wc -l")).stdout).toBe(
      "1\n3\n",
    );

    const command = "sleep 300 > /dev/null 2>&1 & proctor eval -m try; test ! -e graded";
    const withTries = await harborTask(OFFLINE, files, { set: ["agents.max_attempts=2"] });
    const rollout = await play(withTries, { command });
    expect(rollout, rollout.log).toMatchObject({ score: 1, agent: { exitCode: 0 } });
    // The only attempt that a task allows is the final one, so it is graded on the sandbox itself.
    expect((await play(task, { command })).score).toBe(1);
  });
});
