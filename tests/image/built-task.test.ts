import { execFileSync } from "node:child_process";
import { chmodSync, chownSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { thisHost } from "../../src/engine/host.js";
import { loadTask, Proctor } from "../../src/index.js";
import { buildTask } from "../../src/session/built-task.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder, taskOf, unique } from "../support/folders.js";

// On the direct backend a seed is in no image. tests/sandbox/backends/layers.test.ts covers that.
const { proctor, docker, lines, play, printedBy } = await openProctor({ backend: "engine" });

/** Which of some strings are anywhere in an image: in any layer, or in its history. */
async function foundInImage(name: string, needles: string[]) {
  const found = new Set();
  let tail = Buffer.alloc(0);
  for await (const chunk of await docker.getImage(name).get()) {
    const window = Buffer.concat([tail, chunk]);
    for (const needle of needles) if (window.includes(needle)) found.add(needle);
    tail = window.subarray(-100);
  }
  return [...found];
}

test("Builds: twenty cold rollouts of one task at once make one build, whose output is shown", async () => {
  const mark = unique();
  const task = await taskOf({
    workspace: { setup: [`echo built-${mark}; echo $RANDOM$RANDOM > value.txt`] },
  });
  const rollouts = await Promise.all(Array.from({ length: 20 }, () => play(task)));
  expect(lines.filter((line) => line.trim() === `built-${mark}`)).toHaveLength(1);
  expect(rollouts.map(({ status }) => status)).toEqual(Array(20).fill("success"));
  expect(new Set(rollouts.map(({ score }) => score)).size).toBe(1);
});

test("two processes that want one image build it once", async () => {
  const folder = taskFolder({ workspace: { setup: [`sleep 2 # ${unique()}`] } });
  const both = await Promise.all([cli(["validate", folder]), cli(["validate", folder])]);
  expect(both.map(({ code }) => code)).toEqual([0, 0]);
  expect(both.filter(({ stderr }) => stderr.includes("Building the image"))).toHaveLength(1);
});

test("a change to private files or to the grader builds no new image, and a change to the seed does", async () => {
  const imageOf = async (key: string, value: string) => {
    const task = await taskOf(
      { grader: { command: key, private: ["key"] } },
      { key, "seed/value.txt": value },
    );
    return (await buildTask(proctor, proctor.compile(task))).agentImage;
  };
  const first = await imageOf("a", "1\n");
  expect(first.labels).toHaveProperty(["proctor.owner"]);
  expect((await imageOf("b", "1\n")).name).toBe(first.name);
  expect((await imageOf("a", "2\n")).name).not.toBe(first.name);
});

test("an agent, even as root, finds no private byte; nor is one in any layer, despite `COPY . .`", async () => {
  const secrets = Object.fromEntries(
    ["answers/key", "seed/hidden", "eval/code.py", "grader/code.py", "solution/solve.sh", "ignored.txt"].map(
      (path) => [path, `SECRET-${unique()}`],
    ),
  );
  const [argument, outside, open] = [`SECRET-${unique()}`, `SECRET-${unique()}`, `SECRET-open-${unique()}`];
  const outsideLink = { link: join(folderOf({ file: outside }), "file") };
  const grader = {
    command: 'grep -c SECRET "$PROCTOR_PRIVATE/answers/key" > "$PROCTOR_RESULT"',
    private: ["answers", "seed/hidden"],
  };
  const task = await taskOf(
    { grader: { ...grader, args: { argument } } },
    {
      ...secrets,
      ...{
        Dockerfile: "FROM proctor/base\nUSER root\nCOPY . /copied\n",
        ".dockerignore": "ignored.txt",
        "open.txt": open,
      },
      // Links: a file outside the task reaches no image.
      ...{ linked: outsideLink, "seed/linked": outsideLink, "seed/key": { link: "../answers/key" } },
    },
  );

  const search =
    "grep -rhoaE 'SECRET-(open-)?[0-9a-f]{24}' / --exclude-dir=proc --exclude-dir=sys --exclude-dir=dev";
  const rollout = await play(task, {
    command: `id -u; ${search}; ls -A /copied; env | grep -c SECRET-; ls /grading`,
  });
  expect(rollout.score).toBe(1);
  expect((await printedBy(rollout)).trim().split("\n")).toEqual([
    ...["0", open, ".dockerignore", "Dockerfile", "linked", "open.txt", "seed", "0"],
    expect.stringContaining("No such file"),
  ]);
  const { agentImage } = await buildTask(proctor, proctor.compile(task));
  expect(await foundInImage(agentImage.name, [...Object.values(secrets), argument, outside, open])).toEqual([
    open,
  ]);
});

test("Owners: the agent can read and change a seed file with mode 0600 and a high uid", async () => {
  const folder = taskFolder({}, { "seed/closed/value": "7" });
  for (const [path, mode] of [
    ["seed/closed/value", 0o600],
    ["seed/closed", 0o700],
  ]) {
    chmodSync(join(folder, path), mode);
    if (process.getuid() === 0) chownSync(join(folder, path), 1_900_000_000, 1_900_000_000);
  }
  const command = "echo 0 >> closed/value && cp closed/value value.txt";
  expect((await play(await loadTask(folder), { command })).score).toBe(70);
});

test("History: the worktree is a clean git checkout with one commit, whatever the seed's history held", async () => {
  const folder = taskFolder();
  const git = (...args) =>
    String(
      execFileSync("git", ["-c", "user.name=t", "-c", "user.email=t@t.invalid", ...args], {
        cwd: join(folder, "seed"),
      }),
    );
  git("init", "--quiet");
  for (const value of ["1\n", "the fix\n"]) {
    writeFileSync(join(folder, "seed/value.txt"), value);
    git("add", ".");
    git("commit", "--quiet", "-m", value);
  }
  const fix = git("rev-parse", "HEAD:value.txt").trim();
  git("checkout", "--quiet", "HEAD~");
  const command = `git status --porcelain; git log --all --format=%s; git cat-file -e ${fix} || echo absent; git commit -qm x --allow-empty && echo committed`;
  expect(await printedBy(await play(await loadTask(folder), { command }))).toBe("Seed\nabsent\ncommitted\n");
});

test("what setup installs is there for the agent and for grading, and its text reaches the shell whole", async () => {
  const install = `cat > "$(python3 -c 'import site; print(site.getsitepackages()[0])')/made.py" <<END\nVALUE = 4\nEND`;
  const command = `proctor-run python3 -c 'import made; print(made.VALUE + int(open("value.txt").read()))' > "$PROCTOR_RESULT"`;
  const task = await taskOf({ workspace: { setup: [install] }, grader: { command } });
  expect(
    (await play(task, { command: "python3 -c 'import made; print(made.VALUE)' > value.txt" })).score,
  ).toBe(8);
});

test.each([
  ["a setup step", { workspace: { setup: ["echo earlier", "echo no such wheel >&2; exit 3"] } }, {}],
  [
    "a Dockerfile's step",
    {},
    { Dockerfile: "FROM proctor/base\r\nRUN echo earlier\r\nRUN echo no such wheel >&2; exit 3\r\n" },
  ],
])("a failed build shows the output of %s, and blames the task", async (_, config, files) => {
  const { score, error } = await play(await taskOf(config, files));
  expect({ score, ...error }).toEqual({
    score: null,
    code: "build_failed",
    blame: "task",
    message: "The build failed: RUN echo no such wheel >&2; exit 3\nended with status 3:\nno such wheel",
  });
});

test.each([
  [{ environment: { build_timeout: 1 }, workspace: { setup: ["sleep 60"] } }, {}, "did not finish in 1 s"],
  [{ environment: { user: "nobody-here" } }, {}, 'the image has no user "nobody-here"'],
  [{ environment: { image: "absent:1" } }, {}, "The engine has no image absent:1"],
  [{}, { Dockerfile: "FROM a/../../containers" }, "not a valid name"],
  [{}, { Dockerfile: "FROM absent:2" }, "The engine has no image absent:2"],
  [{}, { Dockerfile: "FROM proctor/base\nRNU true" }, /line 2: unknown instruction/],
  [{}, { Dockerfile: "FROM proctor/base\nCOPY task.yaml /" }, /task.yaml.*not found/],
])("a build that cannot work says why: %#", async (config, files, message) => {
  expect((await play(await taskOf(config, files))).error).toMatchObject({
    blame: "task",
    message: expect.stringMatching(message),
  });
});

test("a build has the machine's certificates and index password, and the image keeps neither", async () => {
  const [certificate, password] = [unique(), unique()];
  const env = {
    SSL_CERT_FILE: join(folderOf({ ca: certificate }), "ca"),
    PIP_INDEX_URL: `https://me:${password}@index.invalid`,
  };
  await using behindProxy = await Proctor.open({
    data: folderOf(),
    host: { ...thisHost(), env: { ...process.env, ...env } },
  });
  const check = `grep -q ${certificate.slice(0, 12)} "$SSL_CERT_FILE" && grep -q ${password.slice(0, 12)} "$PIP_CONFIG_FILE"`;
  const task = await taskOf(
    { workspace: { setup: [check] } },
    { Dockerfile: `FROM proctor/base\nRUN ${check}` },
  );
  const { agentImage } = await buildTask(behindProxy, behindProxy.compile(task));
  expect(await foundInImage(agentImage.name, [certificate, password])).toEqual([]);
  expect(agentImage.env.join()).not.toContain("SSL_CERT_FILE");
});

test("an image without git or a shell still gets its seed", async () => {
  const task = await taskOf({}, { Dockerfile: "FROM scratch\nCOPY Dockerfile /" });
  await using sandbox = await proctor.startSandbox({ task });
  expect(String(await sandbox.files.read("value.txt"))).toBe("1\n");
});
