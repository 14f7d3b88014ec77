import { once } from "node:events";
import { request } from "node:http";
import { json } from "node:stream/consumers";
import { expect, onTestFinished, test, vi } from "vitest";
import { ProctorClient } from "../../src/client/index.js";
import { apiAt, openApi } from "../support/api.js";
import { launchChromium } from "../support/browser.js";
import { openProctor } from "../support/control-plane.js";
import { overWebSocket, startInnerServer } from "../support/inner-server.js";

const { proctor } = await openProctor();
const api = await openApi(proctor);
const client = new ProctorClient({ url: api.url, token: "secret" });
const [ann, bob] = await Promise.all(
  ["ann", "bob"].map(async (name) => (await client.tokens.create({ name })).token),
);
const anns = new ProctorClient({ url: api.url, token: ann });
const sandbox = await anns.startSandbox({ image: "proctor/base" });
await startInnerServer(sandbox);
const { url, headers } = sandbox.port(8000);

test("a request reaches the server inside without Proctor's token or cookies, and its answer cannot change Proctor's origin", async () => {
  const more = { cookie: "session=1", "proxy-authorization": "x", "proctor-token": "bob", "x-mine": "1" };
  const response = await fetch(`${url}a%20b/c?service=x&d=%2F`, {
    method: "PUT",
    body: Buffer.alloc(3_000_000),
    headers: { ...headers, ...more },
  });
  const seen = await response.json();
  expect(seen).toMatchObject({
    method: "PUT",
    path: "/a%20b/c?service=x&d=%2F",
    size: 3_000_000,
    headers: { "x-mine": "1", host: "localhost:8000" },
  });
  expect(JSON.stringify(seen)).not.toMatch(new RegExp(`${ann}|session|authorization|proctor`));
  expect([
    response.status,
    ...["x-own", "set-cookie", "clear-site-data"].map((name) => response.headers.get(name)),
  ]).toEqual([201, "kept", null, null]);
  expect(response.headers.get("content-security-policy")).toMatch(/^sandbox (?!.*same-origin)/);
  expect((await fetch(url, { method: "HEAD", headers })).status).toBe(201);
  expect((await (await fetch(`${url}deep/moved`, { headers })).json()).path).toBe("/landed?a=/b");

  const { answer, saw, socket } = await overWebSocket(
    new URL("socket", url),
    { ...headers, ...more },
    "hello",
  );
  expect([answer, saw.filter((name) => /cookie|authorization|proctor/.test(name))]).toEqual(["HELLO", []]);
  // The server hangs up on a frame that is not text.
  await once(socket.resume().end(Buffer.of(0x88, 128, 0, 0, 0, 0)), "close");
});

test.each([
  ["8001/", 409, "Nothing in the sandbox listens on port 8001"],
  ["8000/nonsense", 409, "gave no HTTP answer"],
  ["70000/", 400, "from 1 to 65535"],
  ["db:8000/", 404, "no service db"],
])("ports/%s is answered with %i", async (path, status, message) => {
  const response = await api.send("GET", `sandboxes/${sandbox.id}/ports/${path}`);
  expect([response.status, (await response.json()).error.message]).toEqual([
    status,
    expect.stringContaining(message),
  ]);
});

test("a request that offers another upgrade is served as plain HTTP, with its body", async () => {
  const offer = { method: "POST", headers: { ...headers, connection: "Upgrade", upgrade: "h2c" } };
  const [response] = await once(
    request(`${api.url}/v1/sandboxes/${sandbox.id}/exec`, offer).end('{"command": "echo plain"}'),
    "response",
  );
  expect(await json(response)).toMatchObject({ stdout: "plain\n" });
});

test("a link opens one port of one sandbox until it expires", async () => {
  const link = String(await sandbox.createLink(8000, { ttl: 60 }));
  expect((await (await fetch(`${link}x`)).json()).path).toBe("/x");
  const forged = [
    link.replace("/8000/", "/8001/"),
    link.replace(/\/\w(\w+-\w+\/)$/, "/z$1"),
    link.replace(/.\/$/, "z/"),
  ];
  for (const other of forged) expect((await fetch(other)).status).toBe(404);
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 61_000 });
  onTestFinished(() => void vi.useRealTimers());
  expect((await fetch(link)).status).toBe(404);
});

test("a named token reaches another's snapshot by no name, and another's port by no protocol", async () => {
  const snapshot = await anns.snapshotSandbox(sandbox, { name: "anns" });
  const bobs = apiAt(api.url, bob);
  for (const path of ["snapshots/anns", `sandboxes/${sandbox.id}/ports/8000/x`])
    expect((await bobs.send("GET", path)).status).toBe(404);
  for (const name of [snapshot.id, "anns"])
    expect((await bobs.post("sandboxes", { snapshot: name })).error.code).toBe("not_found");
  expect([await bobs.get("snapshots"), await bobs.get("sandboxes")]).toEqual([{ items: [] }, { items: [] }]);
  const handshake = { authorization: `Bearer ${bob}`, connection: "Upgrade", upgrade: "websocket" };
  const [refusal] = await once(request(new URL("socket", url), { headers: handshake }).end(), "response");
  expect([refusal.statusCode, (await json(refusal)).error.code]).toEqual([404, "not_found"]);

  await (await anns.startSandbox({ snapshot: "anns" })).close();
  expect((await api.get("snapshots")).items).toEqual([snapshot]);
  await anns.deleteSnapshot("anns");
});

const PAGE = `<script type="module">
const tried = async (work) => { try { return await work(); } catch (error) { return error.name; } };
const socket = new WebSocket(new URL("socket", location.href.replace("http", "ws")));
socket.onopen = () => socket.send("from the page");
const heard = [];
const tabs = new BroadcastChannel("proctor.session");
tabs.onmessage = ({ data }) => heard.push(data);
tabs.postMessage({ ask: true });
window.report = {
  socket: await new Promise((resolve) => { socket.onmessage = ({ data }) => resolve(data); }),
  own: await tried(async () => (await (await fetch("data", { method: "PUT", body: "abc" })).json()).size),
  storage: await tried(() => sessionStorage.getItem("proctor.token")),
  cookie: await tried(() => document.cookie),
  api: await tried(async () => (await fetch("/v1/sandboxes")).status),
  opener: await tried(() => opener.sessionStorage.getItem("proctor.token")),
  origin, heard,
};
</script>`;

test("a browser loads a page and its WebSocket from a sandbox, and the page cannot act as the viewer or call the API", async () => {
  await sandbox.files.write("/tmp/page.html", PAGE);
  const viewer = await (await launchChromium()).newPage();
  onTestFinished(() => viewer.context().browser().close());
  await viewer.goto(`${api.url}/#/runs?code=${(await api.post("viewer/codes")).code}`);
  await viewer.waitForFunction(() => sessionStorage.getItem("proctor.token") === "secret");
  const link = `${await sandbox.createLink(8000)}page.html`;
  const [page] = await Promise.all([
    viewer.waitForEvent("popup"),
    viewer.evaluate((address) => void open(address), link),
  ]);
  expect(await (await page.waitForFunction(() => window.report)).jsonValue()).toEqual({
    ...{ socket: "FROM THE PAGE", own: 3, origin: "null", heard: [] },
    ...{
      storage: "SecurityError",
      cookie: "SecurityError",
      api: "TypeError",
      opener: expect.stringMatching(/Error$/),
    },
  });
});
