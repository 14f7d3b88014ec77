import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { basename, dirname } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { loadTask, serve } from "../../src/index.js";
import { openProctor } from "../support/control-plane.js";
import { tarOf, taskFolder } from "../support/folders.js";

const { proctor, containersOf } = await openProctor();
const server = await serve(proctor, { port: 0, token: "secret" });
afterAll(() => server.close());

function send(
  method: string,
  path: string,
  body?: unknown,
  { base = server.url, headers = {}, signal = undefined } = {},
) {
  const isRaw = body === undefined || typeof body === "string" || Buffer.isBuffer(body);
  const init = { method, signal, body: isRaw ? body : JSON.stringify(body) };
  return fetch(base + path, { ...init, headers: { authorization: "Bearer secret", ...headers } });
}
const post = async (path: string, body?: unknown) => (await send("POST", path, body)).json();
const failure = async (response: Promise<Response>) => ({
  status: (await response).status,
  ...(await (await response).json()).error,
});

const folder = taskFolder({
  grader: { command: 'cat value.txt "$PROCTOR_ANSWER" | tr -d "\\n" > "$PROCTOR_RESULT"' },
});
const tar = (...args: string[]) => execFileSync("tar", args);
const { id: task } = await post("/v1/tasks", tar("-c", "-C", folder, "."));
const sandbox = `/v1/sandboxes/${(await post("/v1/sandboxes", { task })).id}`;

describe("access", () => {
  test("every route under /v1 needs the token, and is in the OpenAPI document", async () => {
    const document = await (await fetch(`${server.url}/openapi.json`)).json();
    const routes = Object.entries(document.paths).flatMap(([path, item]) =>
      Object.keys(item).map((method) => [method, path]),
    );
    expect(routes.map((route) => route.join(" "))).toEqual(
      expect.arrayContaining([
        "post /v1/tasks",
        "post /v1/sandboxes/{id}/exec",
        "put /v1/sandboxes/{id}/files",
        "post /v1/sandboxes/{id}/grade",
      ]),
    );
    expect(
      document.paths["/v1/sandboxes/{id}/exec"].post.requestBody.content["application/json"].schema.required,
    ).toEqual(["command"]);
    for (const [method, path] of routes.filter(([, path]) => path.startsWith("/v1"))) {
      for (const authorization of ["", "Bearer wrong", "secret"]) {
        const response = send(method.toUpperCase(), path, undefined, { headers: { authorization } });
        expect(await failure(response)).toMatchObject({ status: 401, code: "unauthorized" });
      }
    }
  });

  test("/health needs none, and an unknown route is an error of the usual shape", async () => {
    expect(await (await fetch(`${server.url}/health`)).json()).toEqual({ status: "ok" });
    expect(await failure(send("GET", "/v1/absent"))).toMatchObject({ status: 404, code: "not_found" });
  });
});

describe("tasks", () => {
  test("the id is the content's: plain or gzip, bare or in a folder, uploaded or loaded", async () => {
    expect((await post("/v1/tasks", tar("-cz", "-C", dirname(folder), basename(folder)))).id).toBe(task);
    expect((await loadTask(folder)).id).toBe(task);
  });

  test("a task outlives its server", async () => {
    await using next = await serve(proctor, { port: 0, token: "secret" });
    const response = await send("GET", `/v1/tasks/${task}`, undefined, { base: next.url });
    expect(await response.json()).toEqual({
      id: task,
      name: "sample",
      prompt: "Raise the value.",
      warnings: [],
    });
  });

  test("a bad upload says what is wrong with it", async () => {
    const upload = (body) => failure(send("POST", "/v1/tasks", body));
    expect(await upload(randomBytes(3_000_000))).toMatchObject({ status: 400, code: "bad_archive" });
    expect(await upload(await tarOf({ name: "../x" }))).toMatchObject({ status: 400, code: "bad_archive" });
    expect((await upload(Buffer.alloc(0))).message).toContain("no task.yaml");
    const wrong = await tarOf({ name: "task.yaml", content: "task:\n  name: [a]\n  description: d" });
    expect((await upload(wrong)).message).toBe("task.yaml:2: task.name must be text, not a list.");
  });
});

describe("exec", () => {
  test("gives the outcome, and leaves a trace", async () => {
    const request = {
      command: "cat; echo $A $PWD >&2; sleep 9",
      stdin: "é",
      env: { A: "a" },
      cwd: "/tmp",
      timeout: 1,
    };
    expect(await post(`${sandbox}/exec`, request)).toMatchObject({
      stdout: "é",
      stderr: "a /tmp\n",
      timedOut: true,
      truncated: false,
    });
    expect((await proctor.store.trace.of(basename(sandbox))).at(-1)).toMatchObject({
      type: "command.finished",
      data: { stdout: "é" },
    });
  });

  test("base64 is exact both ways", async () => {
    const stdin = randomBytes(1000).toString("base64");
    expect((await post(`${sandbox}/exec`, { command: ["cat"], stdin, encoding: "base64" })).stdout).toBe(
      stdin,
    );
  });

  const streamed = (command: string, signal?: AbortSignal) =>
    send("POST", `${sandbox}/exec`, { command }, { headers: { accept: "text/event-stream" }, signal });

  test("streams output while the command runs, with split characters whole", async () => {
    const response = await streamed(
      "printf '\\342\\202'; sleep 0.2; printf '\\254\\r\\n'; until [ -e /tmp/go ]; do sleep 0.1; done; exit 5",
    );
    let text = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      text += chunk;
      await post(`${sandbox}/exec`, { command: "touch /tmp/go" });
    }
    expect(text).toMatch(/^event: stdout\ndata: {"data":"€\\r\\n"}\n\nevent: exit\ndata: {"exitCode":5,/);
  });

  test.each([true, false])("a client that hangs up ends its command (streamed: %s)", async (stream) => {
    const abort = new AbortController();
    const { signal } = abort;
    const command = "sleep 4321";
    (stream ? streamed(command, signal) : send("POST", `${sandbox}/exec`, { command }, { signal })).catch(
      () => {},
    );
    const isRunning = async () =>
      (await post(`${sandbox}/exec`, { command: ["pgrep", "-f", command] })).exitCode === 0;
    await expect.poll(isRunning, { timeout: 20_000 }).toBe(true);
    abort.abort();
    await expect.poll(isRunning, { timeout: 20_000 }).toBe(false);
  });

  test.each([
    ["{", 400, "not JSON"],
    [{}, 400, "command must be"],
    [{ command: "true", timout: 1 }, 400, 'has no field "timout"'],
    [{ command: "true", env: { A: 1 } }, 400, "env.A must be text"],
    [{ command: "true", stdin: "é!", encoding: "base64" }, 400, "stdin must be base64"],
    [{ command: "true", cwd: "/absent" }, 400, "does not exist"],
    [{ command: "true", stdin: "x".repeat(17 * 2 ** 20) }, 413, "16 MiB"],
  ])("a bad request is refused: %#", async (body, status, message) => {
    expect(await failure(send("POST", `${sandbox}/exec`, body))).toMatchObject({
      status,
      message: expect.stringContaining(message),
    });
  });
});

describe("files", () => {
  const at = (path: string) => `${sandbox}/files?${new URLSearchParams({ path })}`;

  test.each([0, 3_000_000])("%i raw bytes go in and come out", async (size) => {
    const data = randomBytes(size);
    expect((await send("PUT", at("/tmp/a b/é&"), data)).status).toBe(204);
    expect(Buffer.from(await (await send("GET", at("/tmp/a b/é&"))).arrayBuffer()).equals(data)).toBe(true);
  });

  test("errors have their status", async () => {
    expect(await failure(send("GET", at("absent")))).toMatchObject({ status: 404 });
    expect(await failure(send("PUT", at("/etc/x"), randomBytes(3_000_000)))).toMatchObject({ status: 403 });
    expect(await failure(send("GET", `${sandbox}/files`))).toMatchObject({
      status: 400,
      message: "path is required.",
    });
  });
});

describe("sandboxes", () => {
  test("grading leaves the sandbox and its processes alive, and can be repeated", async () => {
    await post(`${sandbox}/exec`, { command: "sleep 999 &" });
    expect(await post(`${sandbox}/grade`)).toMatchObject({ score: 1, task: "sample" });
    await send("PUT", `${sandbox}/files?path=value.txt`, "4");
    expect(await post(`${sandbox}/grade`, { answer: "2", message: "again" })).toMatchObject({
      score: 42,
      message: "again",
    });
    expect((await post(`${sandbox}/exec`, { command: ["pgrep", "sleep"] })).exitCode).toBe(0);
  });

  test("one of an image has no grader, and is gone once deleted", async () => {
    const { id, prompt } = await post("/v1/sandboxes", { image: "proctor/base", ttl: 60 });
    expect(prompt).toBeUndefined();
    expect((await failure(send("POST", `/v1/sandboxes/${id}/grade`))).message).toContain("no grader");
    expect(await containersOf()).toHaveLength(2);
    expect((await send("DELETE", `/v1/sandboxes/${id}`)).status).toBe(204);
    expect(await containersOf()).toHaveLength(1);
    expect(await failure(send("GET", `/v1/sandboxes/${id}`))).toMatchObject({ status: 404 });
    expect(await (await send("GET", sandbox)).json()).toMatchObject({ task, prompt: "Raise the value." });
  });

  test.each([
    [{}, 400],
    [{ task, image: "proctor/base" }, 400],
    [{ image: "proctor/base", ttl: 0 }, 400],
    [{ image: "a/../../containers" }, 400],
    [{ task: "absent" }, 404],
    [{ image: "absent" }, 422],
  ])("%j is refused with %i", async (body, status) => {
    expect(await failure(send("POST", "/v1/sandboxes", body))).toMatchObject({ status });
  });
});
