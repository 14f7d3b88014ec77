import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect as connectPlain } from "node:net";
import { afterAll, expect, test } from "vitest";
import { ProctorClient } from "../../src/client/index.js";
import { Links, linkServerOptions, newLinkKey } from "../../src/fleet/link.js";
import { listenOn } from "../../src/http-server.js";
import { serve } from "../../src/index.js";
import { apiAt, newClient, openApi } from "../support/api.js";
import { startCli } from "../support/cli.js";
import { openCluster, openHead, soon, startWorker } from "../support/fleet.js";
import { folderOf, taskFolder } from "../support/folders.js";
import { plainServerImage } from "../support/images.js";
import { overWebSocket, startInnerServer } from "../support/inner-server.js";

const cluster = await openCluster();
const url = await cluster.database();
const heads = [await openHead(url), await openHead(url)];
const workers = [
  await startWorker(url, { name: "a", sandboxes: 2 }),
  await startWorker(url, { name: "b", sandboxes: 2 }),
];
afterAll(() => Promise.all([...workers, ...heads].map((each) => each.close())));
const [one, other] = [await openApi(heads[0]), await openApi(heads[1])];
const { id: task } = await one.post("tasks", execFileSync("tar", ["-c", "-C", taskFolder(), "."]));
const remove = (...ids) => Promise.all(ids.map((id) => one.send("DELETE", `sandboxes/${id}`)));

test("builds, terminals, ports, links, changes and snapshots work through a server that has no engine", async () => {
  const [first, second] = [one, other].map(({ url }) => new ProctorClient({ url, token: "secret" }));
  const { image } = await first.buildImage(folderOf({ Dockerfile: "FROM proctor/base\nENV BUILT=yes" }));
  const sandbox = await second.startSandbox({ image });
  expect((await sandbox.exec("echo $BUILT $(stty size) | tee /tmp/kept", { tty: true })).stdout).toBe(
    "yes 24 80\r\n",
  );
  await startInnerServer(sandbox);
  const port = sandbox.port(8000);
  for (const [base, headers] of [
    [port.url, port.headers],
    [await sandbox.createLink(8000), {}],
  ]) {
    const { answer, saw, socket } = await overWebSocket(new URL("socket", base), headers, "far");
    socket.destroy();
    expect([answer, saw.filter((name) => /authorization|proctor/.test(name))]).toEqual(["FAR", []]);
  }
  await second.updateSandbox(sandbox, { ttl: 9000 });
  expect((await first.sandboxes().next()).value.expiresAt).toBe(sandbox.expiresAt);

  const { id } = await second.snapshotSandbox(sandbox, { name: "far" });
  await sandbox.close();
  await using restored = await first.startSandbox({ snapshot: "far" });
  expect(String(await restored.files.read("/tmp/kept"))).toBe("yes 24 80\n");
  await second.deleteSnapshot("far");
  expect(await workers[0].proctor.engine.images.inspect(`proctor/saved:${id}-0`)).toBeUndefined();
  await expect(first.startSandbox({ image: `proctor/saved:${id}-0` })).rejects.toMatchObject({
    code: "image_missing",
  });
});

test("a sandbox made through one server is worked in, forked and graded through another", async () => {
  const { id, prompt } = await one.post("sandboxes", { task });
  expect(prompt).toContain("Raise the value");
  const [box, bytes] = [`sandboxes/${id}`, randomBytes(3_000_000)];
  expect((await other.send("PUT", `${box}/files?path=a%20b`, bytes)).status).toBe(204);
  expect(
    Buffer.from(await (await one.send("GET", `${box}/files?path=a%20b`)).arrayBuffer()).equals(bytes),
  ).toBe(true);
  expect((await other.get(`${box}/files?path=absent`)).error.code).toBe("not_found");
  expect(await other.post(`${box}/exec`, { command: "echo 7 > value.txt; exit 3" })).toMatchObject({
    exitCode: 3,
  });

  const client = newClient();
  await client.connect(other.mcp(box));
  const result = await client.callTool({ name: "bash", arguments: { command: "cat value.txt" } });
  expect(result.content[0].text).toContain("7");
  await client.close();

  const [fork] = (await one.post(`${box}/fork`)).sandboxes;
  await other.post(`sandboxes/${fork.id}/exec`, { command: "echo 8 >> more; sed -i s/7/8/ value.txt" });
  const [graded, forked] = [await other.post(`${box}/grade`), await other.post(`sandboxes/${fork.id}/grade`)];
  expect([graded.score, forked.score]).toEqual([7, 8]);
  expect((await one.get(`attempts/${graded.id}`)).diff).toContain("+7");
  await remove(id, fork.id);
  expect([(await other.send("GET", box)).status, (await other.get("sandboxes")).items]).toEqual([404, []]);
});

test("output streams as it comes, and a client that hangs up ends the command", async () => {
  const { id } = await one.post("sandboxes", { task });
  const exec = `sandboxes/${id}/exec`;
  const response = await other.send(
    "POST",
    exec,
    { command: "echo first; sleep 999" },
    { accept: "text/event-stream" },
  );
  const reader = response.body.getReader();
  expect(Buffer.from((await reader.read()).value).toString()).toContain("first");
  await reader.cancel();
  await soon(async () => (await one.post(exec, { command: "pgrep -x sleep" })).exitCode).toBe(1);
  await remove(id);
});

test("sandboxes are spread over the workers with room, whose load is shown and whose keys are not", async () => {
  const replies = await Promise.all(
    [one, other, one, other, one].map((api) => api.post("sandboxes", { image: "proctor/base" })),
  );
  expect(replies.flatMap(({ error }) => error?.code ?? [])).toEqual(["at_capacity"]);
  const { items } = await other.get("sandboxes");
  expect(items.map(({ worker }) => worker).sort()).toEqual(workers.flatMap(({ id }) => [id, id]).sort());
  const shown = { status: "ready", capacity: { sandboxes: 2 }, load: { sandboxes: 2, rollouts: 0 } };
  await soon(() => one.get("workers")).toMatchObject({
    items: [
      { name: "a", ...shown },
      { name: "b", ...shown },
    ],
  });
  expect(JSON.stringify(await one.get("workers"))).not.toContain(
    (await heads[0].store.workers.list())[0].link.key,
  );
  await remove(...items.map(({ id }) => id));
});

test("a bridge keeps its session through either server", async () => {
  const { id } = await one.post("bridges", { image: await plainServerImage(workers[0].proctor) });
  const [client, transport] = [newClient(), one.mcp(`bridges/${id}`)];
  await client.connect(transport);
  await client.callTool({ name: "count" });
  const call = { jsonrpc: "2.0", id: 99, method: "tools/call", params: { name: "count" } };
  const headers = {
    "mcp-session-id": transport.sessionId,
    accept: "application/json, text/event-stream",
    "content-type": "application/json",
  };
  expect(await (await other.send("POST", `bridges/${id}/mcp`, call, headers)).text()).toContain('"text":"2"');
  await client.close();
  expect((await other.send("DELETE", `bridges/${id}`)).status).toBe(204);
});

test("each end of a link refuses one who does not have its key", async () => {
  const [worker] = await heads[0].store.workers.list();
  const ask = async (link) => {
    const links = new Links(heads[0].store.workers);
    const sending = links.send({ ...worker, link }, { method: "GET", path: "/health", headers: {} });
    return sending
      .then(
        ({ statusCode }) => statusCode,
        ({ code }) => code,
      )
      .finally(() => links.close());
  };
  expect([await ask(worker.link), await ask({ ...worker.link, key: newLinkKey() })]).toEqual([
    200,
    "worker_lost",
  ]);

  const plain = connectPlain(worker.link.port, worker.link.host).end(
    "GET /health HTTP/1.1\r\nhost: a\r\n\r\n",
  );
  const heard = [];
  await once(
    plain.on("data", (bytes) => heard.push(bytes)),
    "close",
  );
  expect(Buffer.concat(heard).toString()).not.toContain("200");

  const pem = execFileSync(
    "openssl",
    "req -x509 -newkey ed25519 -nodes -subj /CN=127.0.0.1 -keyout - -out -".split(" "),
    { stdio: "pipe" },
  );
  for (const tls of [linkServerOptions(newLinkKey()), { key: pem, cert: pem }]) {
    const impostor = await listenOn("127.0.0.1", 0, () => Response.json(heard.push("asked")), tls);
    expect(await ask({ ...worker.link, port: impostor.port })).toBe("worker_lost");
    await impostor.close();
  }
  expect(heard).not.toContain("asked");
});

test("a request to a frozen worker ends with an error, and a draining one keeps its sandbox to the end", async () => {
  const PROCTOR_DATABASE_URL = await cluster.database();
  await using head = await openHead(PROCTOR_DATABASE_URL);
  await using server = await serve(head, { port: 0 });
  const api = apiAt(server.url, server.token);
  expect((await api.post("sandboxes", { image: "proctor/base" })).error.message).toContain(
    "No worker is running",
  );
  const { child, output, ended } = startCli(["worker", "--lease", "4"], { env: { PROCTOR_DATABASE_URL } });
  try {
    await soon(() => output.stdout).toContain("takes work");
    const { id } = await api.post("sandboxes", { image: "proctor/base" });
    const exec = () => api.send("POST", `sandboxes/${id}/exec`, { command: "true" });
    child.kill("SIGSTOP");
    const refused = await exec();
    expect([refused.status, (await refused.json()).error.code]).toEqual([503, "worker_lost"]);
    child.kill("SIGCONT");
    child.kill("SIGTERM");
    await soon(() => api.get("workers")).toMatchObject({ items: [{ status: "draining" }] });
    expect([
      (await exec()).status,
      (await api.send("POST", "sandboxes", { image: "proctor/base" })).status,
    ]).toEqual([200, 429]);
    await api.send("DELETE", `sandboxes/${id}`);
    expect((await ended).code).toBe(0);
  } finally {
    child.kill("SIGKILL");
  }
});
