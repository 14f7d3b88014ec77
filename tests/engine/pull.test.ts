import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { gzipSync } from "node:zlib";
import { afterAll, expect, test } from "vitest";
import { thisHost } from "../../src/engine/host.js";
import { Proctor } from "../../src/index.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, tarOf, unique } from "../support/folders.js";

const { proctor: offline } = await openProctor();
const digest = (bytes: Buffer) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;

// A registry on loopback that has one image, `tiny`, with one file and no shell.
const greeting = unique();
const layer = await tarOf({ name: "greeting", content: greeting });
const about = { architecture: offline.engine.info.architecture, os: "linux", config: {} };
const config = Buffer.from(
  JSON.stringify({ ...about, rootfs: { type: "layers", diff_ids: [digest(layer)] } }),
);
const blobs = new Map([config, gzipSync(layer)].map((blob) => [digest(blob), blob]));
const [configRef, layerRef] = [...blobs].map(([digest, blob]) => ({ digest, size: blob.length }));
const mediaType = "application/vnd.docker.distribution.manifest.v2+json";
const manifest = Buffer.from(
  JSON.stringify({
    schemaVersion: 2,
    mediaType,
    config: { mediaType: "application/vnd.docker.container.image.v1+json", ...configRef },
    layers: [{ mediaType: "application/vnd.docker.image.rootfs.diff.tar.gzip", ...layerRef }],
  }),
);
let requests = 0;
const registry = createServer(({ url }, response) => {
  requests++;
  const body = url.startsWith("/v2/tiny/manifests/")
    ? manifest
    : url === "/v2/"
      ? "{}"
      : blobs.get(url.split("/").pop());
  if (!body)
    return response
      .writeHead(404)
      .end('{"errors":[{"code":"MANIFEST_UNKNOWN","message":"manifest unknown"}]}');
  const headers = {
    "content-type": mediaType,
    "content-length": body.length,
    "docker-content-digest": digest(body),
  };
  response.writeHead(200, headers).end(body);
}).listen(0, "127.0.0.1");
await once(registry, "listening");
afterAll(() => registry.close());
const address = `127.0.0.1:${registry.address().port}`;

const online = () =>
  Proctor.open({ data: folderOf(), host: { ...thisHost(), env: { ...process.env, PROCTOR_NO_PULL: "" } } });

test("PROCTOR_NO_PULL=1 contacts no registry", async () => {
  await expect(offline.startSandbox({ image: `${address}/tiny` })).rejects.toThrow("unset PROCTOR_NO_PULL");
  expect(requests).toBe(0);
});

test("a missing image is pulled, and the guest runs in one that has nothing else", async () => {
  await using proctor = await online();
  const sandbox = await proctor.startSandbox({ image: `${address}/tiny` });
  expect(String(await sandbox.files.read("/greeting"))).toBe(greeting);
  expect(await sandbox.exec("true")).toMatchObject({
    exitCode: 127,
    stderr: expect.stringContaining("/bin/sh"),
  });
  await sandbox.close();
  await proctor.engine.images.remove(`${address}/tiny`);
});

test("an image that the registry lacks is the task's fault", async () => {
  await using proctor = await online();
  await expect(proctor.startSandbox({ image: `${address}/absent` })).rejects.toMatchObject({
    code: "image_missing",
    blame: "task",
  });
});
