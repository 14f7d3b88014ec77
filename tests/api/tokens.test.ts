import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { afterAll, describe, expect, test } from "vitest";
import { Proctor } from "../../src/index.js";
import { apiAt, newClient, openApi } from "../support/api.js";
import { cli } from "../support/cli.js";
import { openCluster, openHead, startWorker } from "../support/fleet.js";
import { folderOf, taskFolder } from "../support/folders.js";
import { plainServerImage } from "../support/images.js";

const cluster = await openCluster();
const grader = { command: 'cat "$PROCTOR_PRIVATE/key"; cat value.txt > "$PROCTOR_RESULT"', private: ["key"] };
const archive = execFileSync("tar", ["-c", "-C", taskFolder({ grader }, { key: "THE-ANSWER" }), "."]);

const PLANES = {
  "one process": async () => [await Proctor.open({ data: folderOf() })],
  "a fleet": async () => {
    const url = await cluster.database();
    return [await openHead(url), await startWorker(url)];
  },
};

describe.each(Object.keys(PLANES))("%s", async (kind) => {
  const parts = await PLANES[kind]();
  afterAll(() => Promise.all(parts.map((part) => part.close())));
  const [proctor, { proctor: withEngine = proctor } = {}] = parts;
  const admin = await openApi(proctor);
  const as = async (name: string, settings = {}) =>
    apiAt(admin.url, (await admin.post("tokens", { name, ...settings })).token);
  const { paths } = await (await fetch(`${admin.url}/openapi.json`)).json();
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    path.startsWith("/v1/")
      ? Object.keys(methods).map((method) => [method.toUpperCase(), path.slice(4)])
      : [],
  );

  test("a named token sees its own work, and on every route another's is as if it did not exist", async () => {
    const [ann, bob] = [await as("ann"), await as("bob")];
    const { id: task } = await ann.post("tasks", archive);
    const { id: run } = await ann.post("runs", { tasks: [task], agent: "none", idempotencyKey: "k" });
    const [rollout] = (await proctor.runs.result(run)).rollouts;
    const { id: sandbox } = await ann.post("sandboxes", { task });
    const attempt = await ann.post(`sandboxes/${sandbox}/grade`);
    await ann.send("PUT", "environments/mine", { image: await plainServerImage(withEngine) });
    const { id: bridge } = await ann.post("bridges", { environment: "mine" });
    const ids = {
      tasks: task,
      runs: run,
      rollouts: rollout.id,
      sandboxes: sandbox,
      bridges: bridge,
      attempts: attempt.id,
      environments: "mine",
      snapshots: (await ann.post(`sandboxes/${sandbox}/snapshots`)).id,
    };

    const lists = ["runs", "sandboxes", "attempts", "leaderboard", "environments", "snapshots"];
    const counts = (api) => Promise.all(lists.map(async (list) => (await api.get(list)).items.length));
    expect([await counts(ann), await counts(admin), await counts(bob)]).toEqual([
      [1, 2, 2, 2, 1, 1],
      [1, 2, 2, 2, 1, 1],
      [0, 0, 0, 0, 0, 0],
    ]);
    for (const [method, path] of routes) {
      const [list, id] = path.split("/");
      if (list === "tokens" || list === "workers")
        expect((await bob.send(method, path)).status, path).toBe(403);
      else if (!id?.startsWith("{"))
        expect(method === "POST" || lists.includes(list), `${path} has no check here`).toBe(true);
      else if (`${method} ${list}` !== "PUT environments") {
        const ask = async (id) => {
          const response = await bob.send(method, path.replace(/\{\w+\}/g, id));
          return [response.status, (await response.text()).replaceAll(id, "ID")];
        };
        expect(await ask(ids[list]), `${method} ${path}`).toEqual([404, (await ask("absent"))[1]]);
      }
    }
    for (const [path, body] of [
      ["runs", { tasks: [task], agent: "none" }],
      ["sandboxes", { task }],
      ["sandboxes", { snapshot: ids.snapshots }],
      ["bridges", { environment: "mine" }],
    ])
      expect((await bob.send("POST", path, body)).status).toBe(404);
    expect((await bob.send("GET", `attempts?run=${run}`)).status).toBe(404);
    expect((await bob.get(`attempts?subject=${sandbox}`)).items).toEqual([]);
    const forged = await bob.send("POST", "sandboxes", { task }, { "proctor-token": "ann" });
    expect(forged.status).toBe(404);

    await bob.post("tasks", archive);
    const own = await bob.post("runs", { tasks: [task], agent: "none", idempotencyKey: "k" });
    expect([own.id === run, (await proctor.runs.result(own.id)).status]).toEqual([false, "finished"]);
    await ann.send("DELETE", `bridges/${bridge}`);
    await ann.send("DELETE", `sandboxes/${sandbox}`);
    expect((await ann.get(`attempts/${attempt.id}`)).score).toBe(1);
  });

  test("quotas count sandboxes, forks and unfinished rollouts", async () => {
    const api = await as("small", { maxSandboxes: 2, maxRollouts: 2 });
    const { id: task } = await api.post("tasks", archive);
    expect((await api.post("sandboxes", { image: "proctor/absent" })).error.code).toBe("image_missing");
    const made = await Promise.all([1, 2, 3].map(() => api.post("sandboxes", { task })));
    expect(made.flatMap(({ error }) => error?.code ?? [])).toEqual(["quota_exceeded"]);
    const [first, second] = made.flatMap(({ id }) => id ?? []);
    await api.send("DELETE", `sandboxes/${second}`);
    expect((await api.send("POST", `sandboxes/${first}/fork`, { count: 2 })).status).toBe(429);
    const [fork] = (await api.post(`sandboxes/${first}/fork`)).sandboxes;
    for (const id of [first, fork.id]) expect((await api.send("DELETE", `sandboxes/${id}`)).status).toBe(204);

    const start = (repeat) => api.post("runs", { tasks: [task], agent: { command: "sleep 99" }, repeat });
    const { id } = await start(2);
    expect((await start(1)).error.message).toBe(
      "The token small may have 2 unfinished rollouts, and this would make 3.",
    );
    await api.post(`runs/${id}/cancel`);
    expect((await api.post(`runs/${(await start(1)).id}/cancel`)).status).toBe("cancelled");
  });

  test("only a token that is allowed to can have a provider's key sent to an address", async () => {
    const [plain, trusted] = [await as("plain"), await as("trusted", { allowBaseUrl: true })];
    const baseUrl = "http://127.0.0.1:1";
    for (const more of [
      { agent: { model: "gpt-x", baseUrl } },
      { variants: { baseUrl: [baseUrl] } },
      { variants: [{ agent: { baseUrl } }] },
    ]) {
      const codes = [plain, trusted].map(
        async (api) => (await api.post("runs", { tasks: ["absent"], ...more })).error.code,
      );
      expect(await Promise.all(codes)).toEqual(["forbidden", "not_found"]);
    }
  });

  test("a sandbox's token reaches its tools and nothing else, and shows no private file", async () => {
    const owner = await as("owner");
    const { id: task } = await owner.post("tasks", archive);
    const [{ id }, { id: another }] = [
      await owner.post("sandboxes", { task }),
      await owner.post("sandboxes", { task }),
    ];
    const { token } = await owner.post(`sandboxes/${id}/token`);
    const [agent, client] = [apiAt(admin.url, token), newClient()];
    await client.connect(agent.mcp(`sandboxes/${id}`));
    const command = "echo 5 > value.txt; ls /grading; grep -rs THE-ANS[W]ER /workspace /grading /tmp /home";
    const said = [
      await client.callTool({ name: "bash", arguments: { command } }),
      await client.callTool({ name: "submit", arguments: {} }),
    ];
    expect(said[1].structuredContent.score).toBe(5);
    expect(JSON.stringify(said)).not.toContain("THE-ANSWER");
    expect((await owner.get(`attempts?subject=${id}`)).items[0].log).toContain("THE-ANSWER");
    await client.close();

    for (const [method, path] of routes.filter(([, path]) => path !== "sandboxes/{id}/mcp"))
      expect((await agent.send(method, path.replace(/\{\w+\}/g, id))).status, `${method} ${path}`).toBe(403);
    expect((await agent.send("POST", `sandboxes/${another}/mcp`)).status).toBe(403);
    for (const end of ["mcp/../grade", "mcp%2f..%2fgrade", "grade?/mcp"]) {
      const options = {
        method: "POST",
        path: `/v1/sandboxes/${id}/${end}`,
        headers: { authorization: `Bearer ${token}` },
      };
      const [response] = await once(request(admin.url, options).end(), "response");
      expect([response.statusCode, await text(response)], end).toEqual([
        403,
        expect.stringContaining("only for"),
      ]);
    }

    const second = apiAt(admin.url, (await owner.post(`sandboxes/${another}/token`)).token);
    await owner.send("DELETE", `sandboxes/${id}`);
    expect([(await agent.send("GET", "runs")).status, (await second.send("GET", "runs")).status]).toEqual([
      401, 403,
    ]);
    await admin.send("DELETE", "tokens/owner");
    expect([(await owner.send("GET", "runs")).status, (await second.send("GET", "runs")).status]).toEqual([
      401, 401,
    ]);
    await admin.send("DELETE", `sandboxes/${another}`);
  });
});

test("the command line makes, lists and revokes tokens, and the store holds no secret", async () => {
  const cwd = folderOf();
  const token = (await cli(["token", "create", "ci", "--max-rollouts", "5"], { cwd })).stdout.trim();
  const stored = readdirSync(`${cwd}/.proctor`)
    .map((name) => readFileSync(`${cwd}/.proctor/${name}`, "latin1"))
    .join();
  expect([stored.includes("maxRollouts"), stored.includes(token.slice(-20))]).toEqual([true, false]);
  await using proctor = await Proctor.open({ data: `${cwd}/.proctor`, engine: false });
  expect(await proctor.store.tokens.callerWith(token)).toEqual({ token: "ci" });
  expect((await cli(["token", "create", "a b"], { cwd })).code).toBe(2);
  await cli(["token", "revoke", "ci"], { cwd });
  expect((await cli(["token", "list"], { cwd })).stdout).toMatch(/ci +any +5 +20\S+ +20/);
  expect(await proctor.store.tokens.callerWith(token)).toBeUndefined();
});
