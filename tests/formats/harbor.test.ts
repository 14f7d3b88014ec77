import { describe, expect, onTestFinished, test } from "vitest";
import { compileHarborTask } from "../../src/formats/harbor/compile.js";
import { taskFromArchive } from "../../src/formats/load-task.js";
import { loadTask } from "../../src/index.js";
import { MiB } from "../../src/limits.js";
import { fileOf } from "../../src/tree/tree.js";
import { folderOf, unique } from "../support/folders.js";
import { harborFiles, harborTask } from "../support/harbor-task.js";

const paths = (tree) => tree.filter(({ type }) => type === "file").map(({ path }) => path);
const refusalOf = (...given: Parameters<typeof harborTask>) =>
  harborTask(...given).then(
    () => "It loaded.",
    ({ code, message }) => `${code}: ${message}`,
  );
const composed = (yaml: string) => ({ "environment/docker-compose.yaml": yaml });

function hostVariable() {
  const [name, value] = [`SECRET_${unique()}`, unique()];
  process.env[name] = value;
  onTestFinished(() => void delete process.env[name]);
  return { name, value, reference: `\${${name}}` };
}

describe("task.toml", () => {
  test("its files are split by who may see them", async () => {
    const task = await harborTask(
      { task: { name: "org/sample" } },
      {
        "instruction.md": "<!-- benchmark canary GUID 1 -->\n\nDo it.\n",
        "environment/data.txt": "",
        "tests/key.txt": "",
        "README.md": "",
      },
    );
    expect(task).toMatchObject({ name: "org/sample", prompt: "Do it.", seed: [], warnings: [] });
    expect([task.dockerfile.context, task.private, task.solution].map(paths)).toEqual([
      ["Dockerfile", "data.txt"],
      ["tests/key.txt", "tests/test.sh"],
      ["solve.sh"],
    ]);
  });

  const REPOSITORIES = { ".git/HEAD": "", "environment/repo/.git/HEAD": "", "tests/.git/HEAD": "" };
  const uploaded = (prefix: string) =>
    taskFromArchive(
      Object.entries(harborFiles({}, REPOSITORIES)).map(([path, text]) =>
        fileOf(prefix + path, String(text)),
      ),
    );

  test.each([
    ["a folder", () => harborTask({}, REPOSITORIES)],
    ["an archive", () => uploaded("")],
    ["an archive with one folder", () => uploaded("sample/")],
  ])("the repositories in the build context and the tests keep their .git: %s", async (_, load) => {
    const task = await load();
    expect([task.dockerfile.context, task.private].map(paths)).toEqual([
      ["Dockerfile", "repo/.git/HEAD"],
      ["tests/.git/HEAD", "tests/test.sh"],
    ]);
  });

  test("the task's own history does not change its id", async () => {
    const named = { task: { name: "org/sample" } };
    expect((await harborTask(named, { ".git/HEAD": "" })).id).toBe((await harborTask(named)).id);
  });

  test("a native task keeps no .git, even if it also has a task.toml", async () => {
    const yaml = "task: {name: a, description: b}\ngrader: {command: c}";
    const task = await harborTask({}, { "task.yaml": yaml, "seed/a": "", "seed/.git/HEAD": "" });
    expect(paths(task.seed)).toEqual(["a"]);
  });

  test.each([
    [{ memory: "2G", storage: "512M", cpus: 0.5, allow_internet: false }],
    [{ memory_mb: 2048, storage_mb: 512, cpus: 0.5, network_mode: "no-network", allow_internet: true }],
  ])("old and new spellings mean the same: %j", async (environment) => {
    const { config } = await harborTask({ environment, agent: { timeout_sec: 90.5 } });
    expect(config).toMatchObject({
      environment: { memory: 2048 * MiB, storage: 512 * MiB, cpus: 0.5, network: "none" },
      agents: { timeout: 90.5 },
      grader: { timeout: 600 },
    });
  });

  test("--set comes over [metadata.proctor], which comes over the task", async () => {
    const toml = { environment: { cpus: 1 }, metadata: { proctor: { environment: { cpus: 2, pids: 99 } } } };
    const { config, harbor } = await harborTask(
      toml,
      {},
      { set: ["environment.cpus=3", "environment.network=none"] },
    );
    expect(config.environment).toMatchObject({ cpus: 3, pids: 99 });
    expect(harbor.steps[0]).toMatchObject({ agent: { network: "none" }, verifier: { network: "none" } });
  });

  test.each([
    [{ environment: { gpus: 1 } }, "environment.gpus asks for a GPU"],
    [{ environment: { os: "windows" } }, "environment.os asks for Windows"],
    [{ environment: { tpu: { type: "v5" } } }, "environment.tpu asks for a TPU"],
    [{ environment: { memory: "lots" } }, "environment.memory must be a size"],
    [{ environment: { memory: "1G", memory_mb: 64 } }, "is 1024 MB, and memory_mb is 64"],
    [{ agent: { allowed_hosts: ["a.test"] } }, 'agent.allowed_hosts needs network_mode = "allowlist"'],
    [{ artifacts: ["/app/../etc"] }, 'must not have ".."'],
    [{ artifacts: [{ source: "/a", service: "db" }] }, "names the service db, and there is none"],
    [{ verifier: { environment_mode: "shared", environment: {} } }, 'needs environment_mode = "separate"'],
    [{ steps: [{ name: "../up" }] }, "must be the name of a folder"],
    ["[agent]\ntimeout_sec = ", "task.toml:2: this is not valid TOML"],
  ])("%j is refused by name", async (toml, words) => {
    expect(await refusalOf(toml)).toMatch(/^bad_task: .*task\.toml/);
    expect(await refusalOf(toml)).toContain(words);
  });

  test.each(["instruction.md", "tests/test.sh", "environment/Dockerfile"])(
    "a missing %s is named",
    async (path) => {
      expect(await refusalOf({}, { [path]: null })).toContain(`${path} does not exist`);
    },
  );

  test("an unknown key is a warning with the nearest known one", async () => {
    const { warnings } = await harborTask({ environment: { memory_md: 64 } });
    expect(warnings).toEqual([expect.stringMatching(/environment\.memory_md .* The nearest is memory_mb/)]);
  });

  test("files that were saved as UTF-16 with CRLF read as clean ones", async () => {
    const clean = harborFiles(
      { task: { name: "org/é" }, environment: { cpus: 2 } },
      composed("services:\n  db:\n    image: db\n    command: |\n      serve\n      'a b'\n"),
    );
    const saved = Object.entries(clean).map(([path, text]) => [
      path,
      Buffer.from(`\uFEFF${String(text).replaceAll("\n", "\r\n")}`, "utf16le"),
    ]);
    const read = async (files) => {
      const {
        prompt,
        config,
        harbor,
        dockerfile,
        solution,
        private: tests,
      } = await loadTask(folderOf(files));
      return { prompt, config, harbor, solution, tests, text: dockerfile.text };
    };
    expect(await read(Object.fromEntries(saved))).toEqual(await read(clean));
  });
});

describe("this machine's variables", () => {
  test("reach a task only when they are allowed by name", async () => {
    const { name, value, reference } = hostVariable();
    const toml = { environment: { env: { KEY: reference } } };
    expect(await refusalOf(toml)).toContain(`add --allow-env ${name}`);
    expect(await refusalOf(toml, {}, { allowEnv: ["OTHER"] })).toContain(`add --allow-env ${name}`);
    expect((await harborTask(toml, {}, { allowEnv: [name] })).harbor.env).toEqual({ KEY: value });
  });

  test("are read by no other way in", async () => {
    const { name, value, reference } = hostVariable();
    const env = { KEY: `\${${name}:-fallback}` };
    const server = { name: "s", url: "http://db/", headers: env };
    const task = await harborTask(
      { environment: { env, mcp_servers: [server] }, verifier: { env }, solution: { env } },
      composed(`services:\n  db: { image: db, command: ["${reference}", $${name}], environment: [${name}] }`),
    );
    expect(JSON.stringify(task)).not.toContain(value);
    expect(task.harbor.env).toEqual({ KEY: "fallback" });
    expect(task.warnings.join()).toContain(`--allow-env ${name}`);
  });

  test("go into no image", async () => {
    const { name } = hostVariable();
    const files = composed(`services:\n  main: { build: { args: [${name}] } }`);
    expect(await refusalOf({}, files, { allowEnv: [name] })).toContain("which the image would keep");
  });
});

describe("a compose file", () => {
  test("gives services, and settings of the agent's container", async () => {
    const { config, harbor, extras, warnings } = await harborTask(
      {},
      {
        ...composed(`services:
  main: { environment: [MODE=a=b], depends_on: { api: { condition: service_healthy } } }
  api:
    build: { context: api, args: { LEVEL: "2" } }
    command: serve --name "a b"
    env_file: api.env
    ports: ["8080:80"]
    container_name: shop
    depends_on: { seed: { condition: service_completed_successfully } }
    healthcheck: { test: curl localhost, interval: 1m30s, retries: 2 }
    sysctls: { a: 1 }
  seed: { image: "seed:\${TAG:-3}", mem_limit: 64m }
  debug: { image: debug, profiles: [debug] }`),
        "environment/api.env": "A=1\n",
        "environment/api/Dockerfile": "FROM base\nARG LEVEL=1\n",
      },
    );
    expect(Object.keys(config.environment.services)).toEqual(["api", "seed"]);
    expect(config.environment.services).toMatchObject({
      api: {
        ...{ command: ["serve", "--name", "a b"], env: { A: "1" }, ports: [80], aliases: ["shop"] },
        ...{ depends_on: ["seed"], once: false, healthcheck: { command: "curl localhost", wait: 180 } },
      },
      seed: { image: "seed:3", once: true, memory: 64 * MiB },
    });
    expect(harbor.env).toEqual({ MODE: "a=b" });
    expect(paths(extras)).toEqual(["services/api/Dockerfile"]);
    expect(warnings).toEqual([expect.stringContaining("services.api.sysctls is not supported")]);
  });

  test.each([
    ["privileged: true", "privileged mode"],
    ["cap_add: [SYS_ADMIN]", "more capabilities"],
    ["network_mode: host", "shares a network with the machine"],
    ["pid: host", "the processes of the machine"],
    ["volumes: ['./data:/data']", "has the host mount ./data:/data"],
    ["volumes: ['../tests:/data']", "has the host mount ../tests:/data"],
    ["volumes: ['./x/../../solution/solve.sh:/data']", "has the host mount"],
    ["volumes: [{ type: bind, source: etc, target: /host }]", "has the host mount"],
    ["volumes: ['/var/run/docker.sock:/var/run/docker.sock']", "the engine's socket"],
    ["volumes: ['C:/data:/data']", "has the host mount C:/data:/data"],
    ["devices: [/dev/kvm]", "a device of the machine"],
  ])("with %s is refused, in a service and in main", async (line, words) => {
    for (const name of ["db", "main"])
      expect(await refusalOf({}, composed(`services:\n  ${name}: { image: db, ${line} }`))).toContain(words);
  });

  test.each([
    ["a: { image: a, depends_on: [b] }\n  b: { image: b, depends_on: [a] }", "a on b on a"],
    ["a: { image: a, depends_on: [b] }", "names b, which is no service"],
    ["a: { image: a, volumes: ['v:/v'] }\n  main: { volumes: ['v:/v'] }", "shares the volume v"],
    ["a: { image: a, volumes: ['.:/v:ro'] }\n  main: { volumes: ['./Dockerfile:/v'] }", "shares the volume"],
    ["a: { image: a, volumes: ['.:/'] }", "mounts . at /"],
    ["a: { build: ../../other }", "must be a folder inside the task's"],
    ["a: [", "this is not valid YAML"],
  ])("with %j is refused", async (services, words) => {
    expect(await refusalOf({}, composed(`services:\n  ${services}`))).toContain(words);
  });

  test("cannot put the tests in reach of a build", async () => {
    const build = "{ context: .., dockerfile: environment/Dockerfile }";
    const task = await harborTask(
      {},
      composed(`services:\n  main: { build: ${build} }\n  db: { build: ${build} }`),
    );
    expect([...paths(task.dockerfile.context), ...paths(task.extras)].join()).not.toMatch(/tests|solution/);
    expect(paths(task.dockerfile.context)).toContain("environment/Dockerfile");
  });
});

test.each([
  "['shop.test:127.0.0.1', 'far.test=192.0.2.1', 'two words:127.0.0.1']",
  "{shop.test: 127.0.0.1, far.test: host-gateway}",
])("main's extra_hosts name its own loopback address, and any other gets a warning: %s", async (hosts) => {
  const task = await harborTask({}, composed(`services: {main: {extra_hosts: ${hosts}}}`));
  expect(compileHarborTask(task).sandbox.ownHostNames).toEqual(["main", "shop.test"]);
  expect(task.warnings).toEqual([expect.stringContaining("services.main.extra_hosts are ignored")]);
});
