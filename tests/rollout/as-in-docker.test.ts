import { expect, test } from "vitest";
import { onEachBackend } from "../support/backends.js";
import { taskOf } from "../support/folders.js";
import { AS_ROOT, harborTask, passIf } from "../support/harbor-task.js";

// Each test is about something that a task's author takes for granted, because Docker gives it.

const OFFLINE = { allow_internet: false };
const COMPOSE = "environment/docker-compose.yaml";
const BASHRC = `RUN mkdir /opt/tools && printf '#!/bin/sh\\necho 4 > value.txt\\n' > /opt/tools/tool && chmod +x /opt/tools/tool \\
 && printf '%s\\n' 'case $- in *i*) ;; *) return;; esac' 'echo Welcome; sleep 99 &' 'PATH=/opt/tools:$PATH; greet() { echo hi; }' > ~/.bashrc`;

onEachBackend(({ proctor, play, printedBy }) => {
  /** Plays a Harbor task whose agent and whose tests both run the same checks. */
  async function expectBothToSee(checks: string[], dockerfile: string, toml = {}, files = {}) {
    const task = await harborTask(
      { environment: OFFLINE, ...toml },
      { "environment/Dockerfile": dockerfile, "tests/test.sh": passIf(...checks), ...files },
    );
    const rollout = await play(task, { command: `set -ex\n${checks.join("\n")}` });
    expect(rollout, `${rollout.log} ${rollout.agent && (await printedBy(rollout))}`).toMatchObject({
      score: 1,
      agent: { exitCode: 0 },
    });
  }

  test("a setuid program works in a system task, and not in a worktree task", async () => {
    const dockerfile = `${AS_ROOT}RUN install -m 4755 /usr/bin/id /usr/local/bin/raised\nUSER agent\n`;
    await expectBothToSee(['test "$(id -u) $(raised -u)" = "1000 0"'], dockerfile);
    const rollout = await play(await taskOf({}, { Dockerfile: dockerfile }), {
      command: "raised -u > value.txt",
    });
    expect(rollout.score).toBe(1000);
  });

  test("the image's HOME holds, and a user that is only a number has the group 0", () =>
    expectBothToSee(
      ['test "$HOME $(id -u) $(id -g)" = "/app 1234 0"'],
      `${AS_ROOT}ENV HOME=/app\nUSER 1234\n`,
    ));

  test("a worktree's grader never takes the worktree for its home", async () => {
    const grader = { command: 'test "$HOME" = /root && cat value.txt > "$PROCTOR_RESULT"' };
    const task = await taskOf({ grader }, { Dockerfile: "FROM proctor/base\nENV HOME=/workspace" });
    expect((await play(task, { command: "echo 6 > ~/value.txt" })).score).toBe(6);
  });

  test("the agent waits for the image's health check, unless the compose file turns it off", async () => {
    const entrypoint = 'ENTRYPOINT ["sh", "-c", "(sleep 0.5; touch /ready) & exec \\"$@\\"", "-"]';
    await expectBothToSee(["test -e /ready"], `${AS_ROOT}${entrypoint}\nHEALTHCHECK CMD test -e /ready\n`);
    const disabled = { [COMPOSE]: "services: { main: { healthcheck: { disable: true } } }" };
    await expectBothToSee(
      ["true"],
      `${AS_ROOT}HEALTHCHECK --interval=1s --retries=1 CMD false\n`,
      {},
      disabled,
    );
  });

  test("Compose's limits on main apply where task.toml has none", () => {
    const compose = "services: { main: { shm_size: 300m, mem_limit: 700m, cpus: 2, pids_limit: -1 } }";
    const limit = (...files: string[]) => `"$(cd /sys/fs/cgroup; cat ${files.join(" ")} 2> /dev/null)"`;
    const checks = [
      "test $(df -m --output=size /dev/shm | tail -n 1) = 300",
      `test ${limit("memory.max", "memory/memory.limit_in_bytes")} = ${700 << 20}`,
      `test ${limit("pids.max", "pids/pids.max")} = 2048`,
      "test $(nproc) = 1",
    ];
    return expectBothToSee(checks, AS_ROOT, { environment: { ...OFFLINE, cpus: 1 } }, { [COMPOSE]: compose });
  });

  test.each([
    [{}, "512 1"],
    [{ shm: "100m", cpus: 1.5 }, `100 ${Math.min(2, proctor.engine.info.cpus)}`],
  ])(
    "with %j, /dev/shm and nproc are %s for the agent and for submitted code",
    async (environment, expected) => {
      const show = "echo $(df -m --output=size /dev/shm | tail -n 1) $(nproc)";
      const command = `test "$(proctor-run sh -c '${show}')" = "${expected}" && echo 1 > "$PROCTOR_RESULT"`;
      const rollout = await play(await taskOf({ environment, grader: { command } }), { command: show });
      expect([rollout.score, await printedBy(rollout)]).toEqual([1, `${expected}\n`]);
    },
  );

  test("containers get the task's own files that the compose file mounts", async () => {
    const compose = `services:
  main: { volumes: ["./pages/a.txt:/etc/given.txt:ro"] }
  shelf:
    image: proctor/base
    command: [python3, -m, http.server, "8000", -d, /home]
    volumes: ["./b.txt:/home/inner/b.txt", { type: bind, source: pages, target: /home, read_only: true }]`;
    const files = { [COMPOSE]: compose, "environment/pages/a.txt": "plum", "environment/b.txt": "pear" };
    const task = await harborTask({ environment: OFFLINE }, files);
    const command =
      "cat /etc/given.txt; for path in a.txt inner/b.txt agent/; do curl -sf shelf:8000/$path; done";
    expect(await printedBy(await play(task, { command }))).toBe("plumplumpear");
  });

  test("a command agent and the shell tool have what ~/.bashrc sets up, and none of its output", async () => {
    const task = await taskOf({}, { Dockerfile: `FROM proctor/base\nUSER root\n${BASHRC}` });
    const rollout = await play(task, { command: "tool\nabsent" });
    expect([rollout.score, await printedBy(rollout)]).toEqual([
      4,
      expect.stringMatching(/^\S+ line 2: absent: command not found\n$/),
    ]);

    await using sandbox = await proctor.startSandbox({ task });
    await using tools = await proctor.toolsOf(sandbox);
    const bash = async (command: string) => (await tools.callTool("bash", { command })).content[0].text;
    expect(await bash("greet; tool; cat value.txt; PATH=/bin")).toBe("hi\n4\n");
    expect(await bash("echo $PATH; pgrep -c sleep")).toBe("/bin\n1\n");
  });

  test("the shell tool survives the removal of its working folder", async () => {
    await using sandbox = await proctor.startSandbox({ task: await harborTask({ environment: OFFLINE }) });
    await using tools = await proctor.toolsOf(sandbox);
    const bash = async (command: string) => (await tools.callTool("bash", { command })).content[0].text;
    expect(await bash("pwd; rm -r /app")).toBe("/app\n");
    expect(await bash("pwd; mkdir /app; touch /etc/done")).toBe("/\n");
    expect((await proctor.gradeSandbox(sandbox)).score).toBe(1);
  });

  const SERVE =
    "nohup python3 -m http.server 8123 > /dev/null 2>&1 & until curl -so /dev/null localhost:8123; do sleep 0.1; done";
  test.each([
    ["has finished", { command: SERVE }, { score: 1, live: true }],
    [
      "has run out of time",
      { command: `${SERVE}; sleep 99`, timeout: 5 },
      { score: 1, live: true, stopped: "time_limit" },
    ],
    ["has started none", { command: "true" }, { score: 0, live: false }],
  ])("the tests call the server of an agent that %s", async (_, agent, expected) => {
    const task = await harborTask({}, { "tests/test.sh": passIf("curl -fs localhost:8123") });
    expect(await play(task, agent)).toMatchObject(expected);
  });

  test("COPY --link, and a here-document with a space before its name, build on any engine", () =>
    expectBothToSee(
      ['test "$(cat /app/linked /app/written /app/shifted | xargs)" = "given hello 4"'],
      `${AS_ROOT}COPY --link --chown=0:0 given /app/linked\nRUN n=2; echo $(( 1 << n )) > shifted\nRUN cat > written << "END"\nhello\nEND\n`,
      {},
      { "environment/given": "given\n" },
    ));

  test.each([
    ["a link to files that only root can read", "ln -s /var/lib/ledger /app/out", 0],
    [
      "a link to the agent's own files",
      "mkdir /tmp/mine; echo 42 > /tmp/mine/total; ln -s /tmp/mine /app/out",
      1,
    ],
  ])("an artifact behind %s scores as the agent's rights allow", async (_, command, score) => {
    const ledger =
      "RUN install -d -m 700 /var/lib/ledger && echo 42 > /var/lib/ledger/total && chown agent /app\n";
    const task = await harborTask(
      {
        artifacts: ["/app/out/total"],
        environment: OFFLINE,
        agent: { user: "agent" },
        verifier: { environment_mode: "separate" },
      },
      { "environment/Dockerfile": AS_ROOT + ledger, "tests/test.sh": passIf("grep -x 42 /app/out/total") },
    );
    expect(await play(task, { command })).toMatchObject({ score, agent: { exitCode: 0 } });
  });
});
