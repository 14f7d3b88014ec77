import { expect, onTestFinished, test, vi } from "vitest";
import { ProctorClient } from "../../src/client/index.js";
import { openApi } from "../support/api.js";
import { cli, startCli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, tarOf, taskFolder, unique } from "../support/folders.js";

const { proctor } = await openProctor();
const api = await openApi(proctor);
const client = new ProctorClient({ url: api.url, token: "secret" });
const image = "proctor/base";

test("a Dockerfile is built with its output streamed, and the command line finds the same image", async () => {
  const [word, lines] = [unique(), []];
  const folder = folderOf({
    Dockerfile: "FROM proctor/base\nARG WORD\nCOPY . /context\nRUN echo built-$WORD | tee /tmp/word",
    ".dockerignore": "secret",
    secret: "x",
  });
  const built = await client.buildImage(folder, { args: { WORD: word }, onLog: (line) => lines.push(line) });
  onTestFinished(() => proctor.engine.images.remove(built.image));
  expect(lines.join("\n")).toContain(`built-${word}`);
  expect((await cli(["build", folder, "--build-arg", `WORD=${word}`, "--json"])).json()).toEqual(built);
  await using sandbox = await client.startSandbox(built);
  expect((await sandbox.exec("cat /tmp/word; ls /context")).stdout).toBe(`built-${word}\nDockerfile\n`);
});

test("a build that cannot succeed says why", async () => {
  const failing = await tarOf({ name: "Dockerfile", content: "FROM proctor/base\nNONSENSE" });
  await expect(client.buildImage(failing)).rejects.toMatchObject({
    code: "build_failed",
    message: expect.stringContaining("NONSENSE"),
  });
  expect((await api.post("images", await tarOf({ name: "other" }))).error.message).toBe(
    "The build context has no Dockerfile.",
  );
  expect((await api.post("images", Buffer.from("no tar"))).error.code).toBe("bad_archive");
  expect((await api.post("images?arg=bare", failing)).error.message).toContain("must be NAME=VALUE");
});

const COMPOSE = `
services:
  web:
    image: proctor/base
    command: python3 -m http.server 8000 -d /site
    volumes: [./site:/site:ro]
    networks: [inner]
  default:
    image: proctor/base
    command: sh -c 'echo $$GREETING > /tmp/started; sleep infinity'
    environment: { GREETING: "\${WORD}" }
    healthcheck: { test: test -s /tmp/started }
    working_dir: /srv/work
    mem_limit: 300m
    depends_on: [web]
networks:
  inner: { internal: true }
`;

test("a compose project becomes a sandbox with services, variables and copies of what it mounts", async () => {
  const folder = folderOf({ "compose.yaml": COMPOSE, "site/index.html": "served" });
  const { main, settings } = await client.buildCompose(folder, {
    env: { WORD: "hello" },
    network: { allow: [] },
  });
  expect([main, settings.network, settings.services.web.network, settings.memory]).toEqual([
    "default",
    { allow: [] },
    "none",
    300 * 2 ** 20,
  ]);
  await using sandbox = await client.startSandbox(settings);
  expect((await sandbox.exec("echo $PWD $(cat /tmp/started) $(curl -s web:8000)")).stdout).toBe(
    "/srv/work hello served\n",
  );
});

test("later compose files override earlier ones, however each spells a field", async () => {
  const text = [
    "services: { other: { image: proctor/base }, box: { build: ., environment: [A=1, B=2], command: [one], x-default: true } }",
    "services: { box: { image: proctor/base, build: null, environment: { B: 3 }, command: [two] } }",
  ];
  expect(await proctor.buildCompose(folderOf(), { text })).toMatchObject({
    main: "box",
    settings: {
      image,
      env: { A: "1", B: "3" },
      startup: { command: ["two"] },
      services: { other: { image } },
    },
  });
});

test.each([
  ["services: { a: { image: x, privileged: true } }", "privileged is refused"],
  ["services: { a: { image: x, volumes: ['/etc:/host'] } }", "has the host mount /etc:/host"],
  ["services: { a: { build: ../.. } }", "must be a folder inside"],
  ["services: [", "not valid YAML"],
  ["services: {}", "has no service main"],
])("the compose file `%s` is refused", async (text, message) => {
  await expect(proctor.buildCompose(folderOf(), { text })).rejects.toThrow(message);
});

test.each([
  [{ image, cpus: 9999 }, "PROCTOR_MAX_CPUS"],
  [{ image, memory: "4000g" }, "PROCTOR_MAX_MEMORY"],
  [{ image, memory: "lots" }, "memory must be a size"],
  [{ image, services: { db: { image, pids: 999_999 } } }, "services.db.pids must be at most 8192"],
  [{ image, services: { db: { build: "." } } }, "services.db must have an image"],
  [{ image, user: "stranger" }, 'no user "stranger"'],
  [{ image, cwd: "relative" }, "cwd must be an absolute path"],
  [{ image, labels: { "a b": "c" } }, "labels"],
  [{ image, snapshot: "x" }, "either task or image, or else snapshot"],
])("a sandbox with %j is refused", async (body, message) => {
  expect((await api.post("sandboxes", body)).error).toEqual({
    code: "bad_request",
    message: expect.stringContaining(message),
  });
});

test("a ceiling that is set lowers the default, and holds for a task too", async () => {
  vi.stubEnv("PROCTOR_MAX_MEMORY", "256m");
  onTestFinished(() => void vi.unstubAllEnvs());
  const { id, memory } = await api.post("sandboxes", { image });
  await api.send("DELETE", `sandboxes/${id}`);
  expect(memory).toBe(256 * 2 ** 20);
  await expect(client.startSandbox({ task: await client.uploadTask(taskFolder()) })).rejects.toThrow(
    "The task's memory must be at most 256 MiB",
  );
});

test("`proctor sandboxes` lists a server's sandboxes, and `proctor shell` works in one of them or in a new one", async () => {
  await using sandbox = await client.startSandbox({ image, labels: { team: "red" } });
  const env = { PROCTOR_URL: api.url, PROCTOR_TOKEN: "secret" };
  const typed = (args, input) => {
    const { child, ended } = startCli(["shell", ...args], { env });
    child.stdin.end(input);
    return ended;
  };
  const [listed, inLive, inNew] = await Promise.all([
    cli(["sandboxes", "--label", "team=red", "--json"], { env: { PROCTOR_DATA: proctor.store.folder } }),
    typed([sandbox.id], "echo typed > /tmp/from-shell; exit 3"),
    typed([image, "-e", "WORD=new", "--", "sh", "-c", "cat; echo $WORD"], "piped "),
  ]);
  expect(listed.json().items).toMatchObject([{ id: sandbox.id, image, expiresAt: sandbox.expiresAt }]);
  expect([inLive.code, String(await sandbox.files.read("/tmp/from-shell"))]).toEqual([3, "typed\n"]);
  expect([inNew.code, inNew.stdout]).toEqual([0, "piped new\n"]);
});
