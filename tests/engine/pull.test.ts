import { chmodSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, afterEach, expect, test } from "vitest";
import { imagePinsOf } from "../../src/dispatch/image-pins.js";
import { thisHost } from "../../src/engine/host.js";
import { environmentImage } from "../../src/image/environment-image.js";
import { pullImage } from "../../src/image/pull-image.js";
import { Proctor } from "../../src/index.js";
import { readArchive } from "../../src/tree/read-archive.js";
import { contentOf, fileOf } from "../../src/tree/tree.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, tarOf, taskOf, unique } from "../support/folders.js";
import { LOOPBACK_FROM_ENGINE, startRegistry } from "../support/registry.js";

const { proctor: offline, docker } = await openProctor();
const registry = await startRegistry({ isStrict: true });
const address = `${LOOPBACK_FROM_ENGINE}:${registry.port}`;
const own = offline.engine.info.architecture;
const other = own === "amd64" ? "arm64" : "amd64";

const [data, logins, lines] = [folderOf(), folderOf(), [] as string[]];
const env = { ...process.env, PROCTOR_NO_PULL: "", DOCKER_CONFIG: logins };
const proctor = await Proctor.open({ data, host: { ...thisHost(), env }, log: (line) => lines.push(line) });
afterEach(() => {
  Object.assign(registry, { requests: [], faults: [], login: undefined });
  env.DOCKER_CONFIG = logins;
  lines.length = 0;
});
afterAll(async () => {
  await proctor.close();
  registry.close();
  for (const { RepoTags, RepoDigests } of await docker.listImages())
    for (const name of [...(RepoTags ?? []), ...(RepoDigests ?? [])])
      if (name.startsWith(`${address}/`)) await offline.engine.images.remove(name).catch(() => {});
});

/** Publishes an image that has no program. Its one file says its version and its architecture. */
async function publish(repository = unique(), version = "first", architectures = [own, other]) {
  const layers = architectures.map(async (each) => [
    each,
    await tarOf({ name: "about", content: `${version} ${each}` }, { name: repository }),
  ]);
  registry.put(`${repository}:latest`, Object.fromEntries(await Promise.all(layers)));
  return `${address}/${repository}`;
}

async function aboutOf(finding: Promise<{ id: string }>, path = "/about") {
  const read = (archive) => readArchive(archive, { bytes: 1000, files: 10 });
  const [file] = await proctor.engine.images.withArchive((await finding).id, path, read);
  return String(await contentOf(file));
}

const plan = (more: object, text?: string) => ({
  ...{ task: "sample", title: "a sample", timeout: 120, ...more },
  dockerfile: text ? { text, context: [fileOf("about", "built")] } : undefined,
});

test("PROCTOR_NO_PULL=1 contacts no registry", async () => {
  await expect(offline.startSandbox({ image: await publish() })).rejects.toThrow("unset PROCTOR_NO_PULL");
  expect(registry.requests).toEqual([]);
});

test("a missing image is pulled once, and the guest runs in one that has nothing else", async () => {
  const image = await publish();
  await using sandbox = await proctor.startSandbox({ image });
  expect(String(await sandbox.files.read("/about"))).toBe(`first ${own}`);
  expect(await sandbox.exec("true")).toMatchObject({
    exitCode: 127,
    stderr: expect.stringContaining("/bin/sh"),
  });
  registry.requests = [];
  await environmentImage(proctor, plan({}, `FROM ${image}\nCOPY --from=${image} /about /copy`));
  expect(registry.requests).toEqual([]);
});

test("an image that the registry lacks is the task's fault, and its Dockerfile is built only if pulls are off", async () => {
  const both = plan({ name: `${address}/absent` }, "FROM scratch\nCOPY about /");
  await expect(environmentImage(proctor, both)).rejects.toMatchObject({
    code: "image_missing",
    blame: "task",
    message: expect.stringContaining("To build the task's Dockerfile instead"),
  });
  expect(await aboutOf(environmentImage(offline, both))).toBe("built");
});

test("a rate limit is waited out", async () => {
  // An engine may ask several times by itself, so the limit lasts until Proctor has heard of it.
  registry.faults = Array(100).fill(429);
  const log = (line: string) => line.includes("Trying again") && Object.assign(registry, { faults: [] });
  expect(await aboutOf(pullImage({ engine: proctor.engine, log }, await publish()))).toBe(`first ${own}`);
  expect(registry.faults).toEqual([]);
});

test.each(["a file", "a helper"])(
  "a login in %s is used, and reaches no sandbox, log or store",
  async (kind) => {
    const [image, password] = [await publish(), `${unique()}:é`];
    const auth = Buffer.from(`tester:${password}`).toString("base64");
    registry.login = auth;
    await expect(pullImage(proctor, image)).rejects.toMatchObject({
      blame: "task",
      message: expect.stringContaining(`run \`docker login ${address}\``),
    });
    const reply = JSON.stringify({ Username: "tester", Secret: password });
    const settings =
      kind === "a file" ? { auths: { [address]: { auth } } } : { credHelpers: { [address]: "test" } };
    env.DOCKER_CONFIG = folderOf({
      "config.json": JSON.stringify(settings),
      "docker-credential-test": `#!/bin/sh\n[ "$1 $(cat)" = "get ${address}" ] && echo '${reply}'`,
    });
    chmodSync(join(env.DOCKER_CONFIG, "docker-credential-test"), 0o755);
    env.PATH = `${env.DOCKER_CONFIG}:${process.env.PATH}`;
    await using sandbox = await proctor.startSandbox({ image });
    await proctor.store.trace.flush();
    const stored = readdirSync(data).map((name) => readFileSync(join(data, name), "utf8"));
    const seen = JSON.stringify([lines, stored, sandbox.env, await docker.getImage(image).inspect()]);
    expect([password, auth].filter((secret) => seen.includes(secret))).toEqual([]);
  },
);

test("a run keeps the digest that it began with, when the tag moves and on an engine that has another", async () => {
  const repository = unique();
  const image = await publish(repository);
  const task = await taskOf({ environment: { image }, grader: { checks: [{ exact_match: "yes" }] } });
  const { id, rollouts } = await proctor.run({ tasks: [task], agent: "none" });
  expect(rollouts).toMatchObject([{ score: 0 }]);
  await publish(repository, "second");
  await proctor.engine.images.pull(image, () => {});
  const inRun = (builder, run: string) =>
    pullImage({ engine: builder.engine, log: () => {}, pins: imagePinsOf(proctor.store.trace, run) }, image);
  expect(await aboutOf(inRun(proctor, id))).toBe(`first ${own}`);
  expect(await aboutOf(inRun(proctor, "later"))).toBe(`second ${own}`);
  await imagePinsOf(proctor.store.trace, "lost").propose(
    `${image} for linux/${own}`,
    `${image}@sha256:${"0".repeat(64)}`,
  );
  await expect(inRun(offline, "lost")).rejects.toThrow("all of its rollouts need that image");
});

test("`platform` and `FROM --platform` choose among an image's platforms, and leave its name as it was", async () => {
  const name = await publish();
  const platform = `linux/${other}`;
  const both = [plan({ name, platform }), plan({ name })].map((each) =>
    aboutOf(environmentImage(proctor, each)),
  );
  expect(await Promise.all(both)).toEqual([`first ${other}`, `first ${own}`]);
  registry.requests = [];
  const stages = `FROM --platform=$BUILDPLATFORM ${name} AS tools\nFROM ${name}\nCOPY --from=tools /about /tools`;
  const mixed = environmentImage(proctor, plan({ platform }, stages));
  expect([await aboutOf(mixed), await aboutOf(mixed, "/tools")]).toEqual([`first ${other}`, `first ${own}`]);
  const flagged = environmentImage(proctor, plan({}, `FROM --platform=${platform} ${name}\nENV A=1`));
  expect([await aboutOf(flagged), (await flagged).architecture]).toEqual([`first ${other}`, other]);
  expect(registry.requests).toEqual([]);
});

test("an image without the engine's platform says which setting to use", async () => {
  await expect(pullImage(proctor, await publish(unique(), "first", [other]))).rejects.toMatchObject({
    blame: "task",
    message: expect.stringContaining("Set environment.platform"),
  });
});
