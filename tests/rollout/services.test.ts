import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { ProctorClient } from "../../src/client/index.js";
import { loadTask, textOf } from "../../src/index.js";
import { packagePath } from "../../src/package-root.js";
import { openApi } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { openCluster, openHead, startWorker } from "../support/fleet.js";
import { taskOf, unique } from "../support/folders.js";
import { AS_ROOT, harborFolder, harborTask, passIf } from "../support/harbor-task.js";
import { plainServerImage } from "../support/images.js";

const cluster = await openCluster();
const { proctor, play, containersOf, printedBy } = await openProctor();
const { url } = await openApi(proctor);
const services = async () => (await containersOf()).filter(({ role }) => role === "service");
const passes = (rollout) => expect(rollout.score, rollout.error?.message ?? rollout.log).toBe(1);

describe("the example with Redis", async () => {
  const task = await loadTask(packagePath("examples/settle-orders"));
  const python = (code: string) => ["python3", "-c", `import redis; shop = redis.Redis("redis"); ${code}`];
  const settle = readFileSync(packagePath("examples/settle-orders/solution/settle.py"), "utf8");

  test("twenty at once are each graded on their own service's state, which dies with them", async () => {
    const all = await Promise.all(Array.from({ length: 20 }, () => proctor.startSandbox({ task })));
    expect(await services()).toHaveLength(20);
    await Promise.all(
      all.map((each, index) => each.exec(python(`shop.rpush("seen", ${index})\n${index % 2 ? settle : ""}`))),
    );
    const seen = all.map(
      async (each) => (await each.exec(python('print(shop.lrange("seen", 0, -1))'))).stdout,
    );
    expect(await Promise.all(seen)).toEqual(all.map((_, index) => `[b'${index}']\n`));
    const grades = await Promise.all(all.map((each) => proctor.gradeSandbox(each)));
    expect(grades.map(({ score, error }) => error ?? score)).toEqual(all.map((_, index) => index % 2));
    await Promise.all(all.map((each) => each.close()));
    expect(await services()).toEqual([]);
  }, 400_000);

  test("a fork has a service of its own, with the state that was on disk", async () => {
    await using parent = await proctor.startSandbox({ task });
    await parent.exec(python(`${settle}\nshop.execute_command("WAITAOF", 1, 0, 0)`));
    await using fork = (await proctor.forkSandbox(parent))[0];
    await parent.exec(python("shop.flushall()"));
    passes(await proctor.gradeSandbox(fork));
    expect((await proctor.gradeSandbox(parent)).score).toBe(0.25);
  });
});

describe("task.yaml", () => {
  const served = (db: object, command = 'curl -fs db:8000/public.txt > "$PROCTOR_RESULT"') =>
    taskOf(
      { environment: { user: "root", services: { db: { build: "db", ...db } } }, grader: { command } },
      {
        "db/Dockerfile": `${AS_ROOT}COPY . .`,
        "db/www/public.txt": "1",
        "db/hidden-row.txt": "",
        Dockerfile: `${AS_ROOT}COPY . .`,
      },
    );
  const SERVE = "python3 -m http.server -d www 8000";

  test("the agent reaches a service by name and port, and finds none of its files", async () => {
    const rollout = await play(await served({ command: SERVE }), {
      command: "curl -fs db:8000/public.txt; find / -xdev -name hidden-row.txt; pgrep -c python3",
    });
    passes(rollout);
    expect(await printedBy(rollout)).toBe("10\n");
  });

  test.each([
    ["cannot start", { command: "echo no disk >&2; exit 3" }, "true", /db ended with status 3.*no disk/s],
    [
      "is never healthy",
      { command: SERVE, healthcheck: { command: "false", wait: 0.2 } },
      "true",
      /health check/,
    ],
    [
      "dies while the agent works",
      { command: "python3 -c \"import socket; socket.create_server(('', 8000)).accept(); exit(4)\"" },
      "curl -s db:8000; sleep 1",
      /db ended with status 4/,
    ],
  ])("a service that %s gives no score", async (_, db, command, words) => {
    expect(await play(await served(db, 'echo 0 > "$PROCTOR_RESULT"'), { command })).toMatchObject({
      score: null,
      error: { code: "service_failed", message: expect.stringMatching(words) },
    });
    expect(await services()).toEqual([]);
  });

  test.each([{ privileged: true }, { volumes: ["/:/host"] }])("%j is refused", async (more) => {
    await expect(served(more)).rejects.toThrow(`services.db.${Object.keys(more)} is refused`);
  });
});

describe("a Harbor task", () => {
  /** `api` copies from `db` as it starts, which it can only once `db` is healthy. */
  const folder = harborFolder(
    { artifacts: [{ source: "/tmp/requests", service: "api" }], environment: { network_mode: "no-network" } },
    {
      "environment/docker-compose.yaml": `services:
  db:
    image: proctor/base
    working_dir: /tmp
    environment: { ROW: stored }
    command: sh -c 'sleep 1; echo $$ROW > row; exec python3 -m http.server 5000'
    healthcheck: { test: [CMD, curl, -f, "localhost:5000/row"] }
  api:
    build: api
    depends_on: { db: { condition: service_healthy } }`,
      "environment/api/Dockerfile": `${AS_ROOT}CMD curl -fO db:5000/row && exec python3 -m http.server 80 2> /tmp/requests`,
      "solution/solve.sh": "curl -f api/row?from=agent > /etc/done",
      "tests/test.sh": passIf("grep stored /etc/done", "curl -f api/requests || curl -f db:5000/row"),
    },
  );

  test("uploaded over HTTP has its compose file's services, in order, and their artifacts", async () => {
    const client = new ProctorClient({ url, token: "secret" });
    const [rollout] = (await client.run({ tasks: [await client.uploadTask(folder)], agent: "oracle" }))
      .rollouts;
    passes(rollout);
    const { submission } = await proctor.store.attempts.find(rollout.attempt);
    const log = (await proctor.store.trees.get(submission)).find(({ path }) => path === "tmp/requests");
    expect(String(log.source)).toContain("GET /row?from=agent");
  });

  test("runs on a worker, which has only the store", async () => {
    const database = await cluster.database();
    await using head = await openHead(database);
    await using _worker = await startWorker(database);
    passes((await head.run({ tasks: [await loadTask(folder)], agent: "oracle" })).rollouts[0]);
  });

  test("has the tools of its MCP servers: on stdio in the agent's container, and over HTTP in a service", async () => {
    const relay = `import http.server, json, subprocess as s
child = s.Popen(["python3", "/app/server.py"], stdin=s.PIPE, stdout=s.PIPE, bufsize=0)
class Relay(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        child.stdin.write(body + b"\\n")
        asks = "id" in json.loads(body)
        self.send_response(200 if asks else 202)
        self.send_header("content-type", "application/json")
        self.end_headers()
        if asks: self.wfile.write(child.stdout.readline())
http.server.HTTPServer(("", 8000), Relay).serve_forever()`;
    const image = await plainServerImage(proctor);
    const mcp_servers = [
      { name: "near", transport: "stdio", command: "python3", args: ["/app/server.py"] },
      { name: "far", transport: "streamable-http", url: "http://tools:8000/mcp" },
    ];
    const compose = {
      main: { entrypoint: [], environment: { PLACE: "main" } },
      tools: { image, command: ["-c", relay], environment: { PLACE: "service" } },
    };
    const task = await harborTask(
      { environment: { docker_image: image, mcp_servers } },
      { "environment/docker-compose.yaml": JSON.stringify({ services: compose }) },
    );
    await using sandbox = await proctor.startSandbox({ task });
    await using tools = await proctor.toolsOf(sandbox);
    const placeOf = async (name) =>
      textOf(await tools.callTool(`${name}_run`, { code: "os.environ['PLACE']" }));
    expect([await placeOf("near"), await placeOf("far")]).toEqual(["main", "service"]);
  });

  test("is given a variable of this machine, whose value is then nowhere in the store or open to an upload", async () => {
    const [name, value] = [`SECRET_${unique()}`, unique()];
    process.env[name] = value;
    const given = harborFolder(
      { environment: { env: { KEY: `\${${name}}` } } },
      { "tests/test.sh": passIf('test "$(cat /logs/artifacts/key)" = "$KEY"', 'test -n "$KEY"') },
    );
    const rollout = await play(await loadTask(given, { allowEnv: [name] }), {
      command: "echo $KEY | tee /logs/artifacts/key",
    });
    passes(rollout);
    expect(await printedBy(rollout)).toBe(`\${${name}}\n`);
    const { submission, logs } = await proctor.store.attempts.find(rollout.attempt);
    const files = [...(await proctor.store.trees.get(submission)), ...(await proctor.store.trees.get(logs))];
    const onDisk = readdirSync(proctor.store.folder).map((file) =>
      readFileSync(join(proctor.store.folder, file), "latin1"),
    );
    expect(
      [...onDisk, ...files.map(({ source }) => String(source))].filter((text) => text.includes(value)),
    ).toEqual([]);

    const client = new ProctorClient({ url, token: "secret" });
    await expect(client.uploadTask(given)).rejects.toThrow("an uploaded task gets none of the server's");
  });
});
