import { existsSync } from "node:fs";
import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { findProgram, type Host, stateFolder } from "../engine/host.js";
import { onceOnHost } from "../engine/host-lock.js";
import { type Log, runHostProgram } from "../engine/host-program.js";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { packagePath } from "../package-root.js";
import { readArchive } from "../tree/read-archive.js";
import { scanFolder } from "../tree/scan-folder.js";
import { contentOf, findFile, hashTree, type Tree, withPlainModes } from "../tree/tree.js";
import { type Builder, buildImage } from "./build-image.js";
import { DEBIAN_IMAGE, debianImage } from "./debian-image.js";
import { aptStep } from "./dockerfile.js";

/** The architectures that the guest, which is also the holder, can be built for. */
export const GUEST_ARCHITECTURES = ["amd64", "arm64"];
const GO_BUILD = ["build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w"];
const GO_ENV = { CGO_ENABLED: "0", GOOS: "linux", GOTOOLCHAIN: "local", GOFLAGS: "", GOWORK: "off" };
/** Where a packed release has the guests. Each is named for its source, so a stale one is never used. */
export const PREBUILT = packagePath("prebuilt");

function compileOnHost(host: Host, architecture: string, output: string, log: Log): Promise<void> {
  const env = { ...host.env, ...GO_ENV, GOARCH: architecture };
  return runHostProgram(["go", ...GO_BUILD, "-o", output, "."], {
    cwd: packagePath("images/guest"),
    env,
    log,
  });
}

async function compileInEngine(builder: Builder, source: Tree, architecture: string): Promise<Buffer> {
  const variables = Object.entries({ ...GO_ENV, GOARCH: architecture }).map(
    ([name, value]) => `${name}="${value}"`,
  );
  const image = await buildImage(builder, {
    repository: "proctor/guest",
    title: "the guest, inside the engine",
    dockerfile: [
      `FROM ${DEBIAN_IMAGE} AS build`,
      aptStep("golang-go"),
      `ENV ${variables.join(" ")}`,
      "WORKDIR /source",
      "COPY . .",
      `RUN ${JSON.stringify(["go", ...GO_BUILD, "-o", "/guest", "."])}`,
      "FROM scratch",
      "COPY --from=build /guest /guest",
    ].join("\n"),
    context: source,
    parents: [await debianImage(builder)],
    online: true,
    timeout: 1800,
  });
  const archive = await builder.engine.images.withArchive(image.name, "/guest", (tar) =>
    readArchive(tar, LIMITS.upload),
  );
  const binary = findFile(archive, "guest");
  if (!binary) throw new ProctorError("setup_failed", `${image.name} holds no guest.`);
  return contentOf(binary);
}

export async function guestSource(architecture: string): Promise<{ name: string; source: Tree }> {
  const source = withPlainModes(await scanFolder(packagePath("images/guest"), LIMITS.upload));
  return { name: `guest-${hashTree(source).slice(0, 16)}-${architecture}`, source };
}

/** Makes a guest in a folder: with the machine's Go where that works, or else in the engine. */
export async function compileGuest(
  folder: string,
  architecture: string,
  { host, log, builder }: { host: Host; log: Log; builder(): Promise<Builder> },
): Promise<void> {
  const { name, source } = await guestSource(architecture);
  const output = join(folder, name);
  if (existsSync(output)) return;
  await mkdir(folder, { recursive: true });
  const draft = `${output}.${process.pid}`;
  if (findProgram(host, "go")) {
    log(`Building the guest with this machine's Go, for ${architecture}`);
    await compileOnHost(host, architecture, draft, log).catch((error) => log(messageOf(error)));
  }
  if (!existsSync(draft))
    await writeFile(draft, await compileInEngine(await builder(), source, architecture));
  await rename(draft, output);
}

/** The guest for an architecture: the one that came with the release, or else one that is built once for the user. */
export async function guestBinary(
  builder: Builder,
  architecture = builder.engine.info.architecture,
): Promise<Buffer> {
  const { host } = builder.engine;
  const { name } = await guestSource(architecture);
  const cache = join(stateFolder(host), "guest");
  const found = [PREBUILT, cache].map((folder) => join(folder, name)).find(existsSync);
  if (found) return readFile(found);
  const means = { host, log: builder.log, builder: async () => builder };
  await onceOnHost(host, name, () => compileGuest(cache, architecture, means));
  return readFile(join(cache, name));
}
