import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { packagePath } from "../../src/package-root.js";
import { cli } from "../support/cli.js";
import { CONFORMANCE_SUITE, runSuite } from "../support/conformance.js";
import { startScript } from "../support/debian-programs.js";
import { type EngineName, HOST_LOOPBACK, startEngine, type TestEngine } from "../support/engines.js";
import { folderOf, taskFolder, unique } from "../support/folders.js";
import { freePort } from "../support/postgres.js";

const LONG = { timeout: 30 * 60_000 };
const EXAMPLES = readdirSync(packagePath("examples"), { withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .map(({ name }) => packagePath(`examples/${name}`));
const HOLDER_TESTS = /\/(choice|holder)\.test\.ts$/;

/** `reason` is why an engine does not get the direct backend. */
const CASES: { name: EngineName; product: string; reason?: string; unenforced?: string[] }[] = [
  { name: "docker-overlay2", product: "Docker" },
  { name: "docker-containerd", product: "Docker" },
  { name: "podman-rootful", product: "Podman", reason: "seccomp profile" },
  { name: "podman-rootless", product: "Podman", reason: "rootless", unenforced: ["cpus", "memory", "pids"] },
  { name: "gvisor", product: "Docker", reason: "runtime is runsc" },
];

// A worker outlives a vitest that was killed, and would keep its engine running.
process.once("disconnect", () => process.kill(process.pid, "SIGKILL"));

async function scoresOfExamples(env = {}) {
  const { json } = await cli(["run", ...EXAMPLES, "--agent", "oracle", "--json"], { env });
  return json().rollouts.map(({ task, score, error }) => ({ task, score, error }));
}
/** On this machine's own engine. Not every example's best score is 1. */
const usualScores = await scoresOfExamples();

test("the examples have scores to compare with", () => {
  expect(usualScores.map(({ score }) => score > 0)).toEqual(EXAMPLES.map(() => true));
});

describe.each(CASES)("on $name", ({ name, product, reason, unenforced = [] }) => {
  let engine: TestEngine;
  beforeAll(async () => {
    engine = await startEngine(name);
  }, LONG.timeout);
  afterAll(() => engine?.[Symbol.asyncDispose]());
  const proctor = (args: string[], env = {}) => cli([...args, "--json"], { env: { ...engine.env, ...env } });
  const play = async (task: string, args = ["--agent", "none"], env = {}) => {
    const { json, stderr } = await proctor(["run", task, ...args], env);
    const [rollout] = json().rollouts;
    return { ...rollout, stderr: `${stderr}${rollout.error?.message ?? ""}` };
  };
  const tag = (image: string, repo: string, tag = "latest") =>
    engine.docker.getImage(image).tag({ repo, tag });

  test("`doctor` passes, and names the product, the backend and the limits that do not hold", async () => {
    const { code, json } = await proctor(["doctor"]);
    expect([code, json()]).toMatchObject([
      0,
      {
        engine: { product, unenforced },
        backend: reason ? { name: "engine", reason: expect.stringContaining(reason) } : { name: "direct" },
      },
    ]);
    expect((await proctor(["doctor"], { PROCTOR_BACKEND: "direct" })).code).toBe(reason ? 1 : 0);
  });

  test("a build and a run use the images that are present, and ask no registry even if they may", async () => {
    await tag("proctor/base", "ubuntu", "24.04");
    const Dockerfile = [
      "FROM proctor/debian:trixie AS first",
      "FROM ubuntu:24.04",
      "COPY --from=proctor/base /etc/passwd /tmp/passwd",
      "COPY --from=first /etc/group /tmp/group",
      `RUN python3 -c 'print("${unique()}")'`,
    ].join("\n");
    for (const PROCTOR_BACKEND of ["auto", "engine"]) {
      const rollout = await play(taskFolder({}, { Dockerfile }), undefined, {
        PROCTOR_NO_PULL: "",
        PROCTOR_BACKEND,
      });
      expect(rollout, rollout.stderr).toMatchObject({ score: 1 });
    }
    expect(engine.mirror.requests).toEqual([]);
  });

  test("a Dockerfile's newer instructions work, and a step that fails is shown as it was written", async () => {
    const Dockerfile = [
      "# syntax=docker/dockerfile:1",
      "FROM proctor/base",
      "ARG VALUE=7",
      "COPY --link --chmod=644 <<END /tmp/value\n$VALUE\nEND",
      "RUN --mount=type=secret,id=absent --mount=type=cache,target=/tmp/cache <<END\ncp /tmp/value /tmp/copy\nEND",
    ].join("\n");
    const agent = ["--agent-command", "cp /tmp/copy value.txt"];
    const rollout = await play(taskFolder({}, { Dockerfile }), agent);
    expect(rollout, rollout.stderr).toMatchObject({ score: 7 });
    const failed = await play(taskFolder({}, { Dockerfile: "FROM proctor/base\nRUN echo said; exit 3" }));
    expect(failed.error).toMatchObject({
      blame: "task",
      message: "The build failed: RUN echo said; exit 3\nended with status 3:\nsaid",
    });
    expect(failed.stderr).not.toMatch(/\.proctor-build|127\.0\.0\.1:0/);
  });

  test("a mistyped runtime is the task's fault", async () => {
    const { error } = await play(taskFolder({ environment: { runtime: "nope" } }));
    expect(error).toMatchObject({ blame: "task", message: expect.stringContaining("environment.runtime") });
  });

  test("the examples pass, with and without reuse", LONG, async () => {
    expect(await scoresOfExamples(engine.env)).toEqual(usualScores);
    const reused = await proctor(
      ["run", packagePath("examples/fix-intervals"), "--agent", "oracle", "--reuse", "--repeat", "3"],
      { PROCTOR_BACKEND: "engine" },
    );
    expect(reused.json().summary, reused.stderr).toMatchObject({ scored: 3, mean: 1 });
  });

  test("the conformance suite and the tests of pulls pass", LONG, async ({ signal }) => {
    const suite = CONFORMANCE_SUITE.filter((file) => !reason || !HOLDER_TESTS.test(file));
    const env = { ...engine.env, PROCTOR_TEST_UNENFORCED: unenforced.join() };
    const { output, ...outcome } = await runSuite(
      [...suite, packagePath("tests/engine/pull.test.ts")],
      env,
      signal,
    );
    expect(outcome, `${output}\n${engine.output()}\n`).toEqual({ status: 0, problems: [] });
  });

  if (name === "gvisor")
    test("with gVisor as it is installed, a snapshot fails and names the setting to change", async () => {
      const args = ["--agent", "oracle", "--set", "environment.runtime=runsc-as-installed"];
      expect(await play(packagePath("examples/rotate-logs"), args)).toMatchObject({
        score: null,
        error: { blame: "infrastructure", message: expect.stringContaining("--overlay2=none") },
      });
    });

  test("nothing so far has asked the mirror, though a missing image is pulled from it", async () => {
    expect(engine.mirror.requests).toEqual([]);
    await play(taskFolder({ environment: { image: "absent/image" } }), undefined, { PROCTOR_NO_PULL: "" });
    expect(engine.mirror.requests).toContainEqual(expect.stringContaining("/v2/absent/image/manifests/"));
  });

  test("an image and a FROM in a registry with a password work after `docker login`", LONG, async () => {
    const [port, password, folder] = [await freePort(), unique(), folderOf()];
    const image = `${HOST_LOOPBACK}:${port}/private`;
    const settings = {
      ...{
        version: "0.1",
        storage: { filesystem: { rootdirectory: folder } },
        http: { addr: `127.0.0.1:${port}` },
      },
      ...{ auth: { htpasswd: { realm: "tests", path: "/run/users" } }, log: { level: "error" } },
    };
    const server = `${HOST_LOOPBACK}:${port}`;
    // Podman checks a login only over TLS, so for it the test writes what `docker login` would save.
    const saved = JSON.stringify({ auths: { [server]: { auth: btoa(`tester:${password}`) } } });
    const login =
      product === "Docker"
        ? `echo ${password} | docker login --username tester --password-stdin ${server}`
        : `echo '${saved}' > ${folder}/config.json`;
    await tag("proctor/debian:trixie", image);
    await using registry = await startScript(
      `export DOCKER_HOST=${engine.env.DOCKER_HOST} DOCKER_CONFIG=${folder} OTEL_TRACES_EXPORTER=none
      htpasswd -Bbc /run/users tester ${password}
      echo '${JSON.stringify(settings)}' > /run/registry.yml
      docker-registry serve /run/registry.yml > /dev/null &
      until ss -Hltn sport = ${port} | grep -q .; do sleep 0.1; done
      ${login}
      docker push --quiet ${image}
      touch ${folder}/pushed
      wait`,
    );
    await registry.until(async () => readFileSync(join(folder, "pushed")));
    for (const task of [
      taskFolder({ environment: { image } }),
      taskFolder({}, { Dockerfile: `FROM ${image}` }),
    ]) {
      await engine.docker.getImage(image).remove();
      const env = { PROCTOR_NO_PULL: "", DOCKER_CONFIG: folderOf() };
      expect((await play(task, undefined, env)).error).toMatchObject({
        blame: "task",
        message: expect.stringContaining("docker login"),
      });
      const rollout = await play(task, undefined, { ...env, DOCKER_CONFIG: folder });
      expect(rollout, rollout.stderr).toMatchObject({ score: 1 });
      expect(rollout.stderr).not.toContain(password);
    }
  });

  test("`gc` removes every image that can be built again", LONG, async () => {
    const rebuilt = async () =>
      (await engine.docker.listImages())
        .flatMap(({ RepoTags }) => RepoTags ?? [])
        .filter((each) =>
          /proctor\/(task|grader|environment|reusable|snapshot|parent|build-settings):/.test(each),
        );
    expect(await rebuilt()).not.toEqual([]);
    expect((await proctor(["gc", "--older-than", "0"])).code).toBe(0);
    expect(await rebuilt()).toEqual([]);
  });
});
