import { existsSync } from "node:fs";
import { mkdir, readFile, rename, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { findProgram, type Host, stateFolder } from "../engine/host.js";
import { onceOnHost } from "../engine/host-lock.js";
import { type Log, runHostProgram } from "../engine/host-program.js";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import { packagePath } from "../package-root.js";
import { readArchive } from "../task/read-archive.js";
import { scanFolder } from "../task/scan-folder.js";
import { contentOf, findFile, hashTree, type Tree, withPlainModes } from "../task/tree.js";
import { type Builder, buildImage } from "./build-image.js";
import { DEBIAN_IMAGE, debianImage } from "./debian-image.js";

const GO_BUILD = ["build", "-trimpath", "-buildvcs=false", "-ldflags=-s -w"];
const GO_ENV = { CGO_ENABLED: "0", GOOS: "linux", GOTOOLCHAIN: "local", GOFLAGS: "", GOWORK: "off" };

function compileOnHost(host: Host, architecture: string, output: string, log: Log): Promise<void> {
  const env = { ...host.env, ...GO_ENV, GOARCH: architecture };
  return runHostProgram(["go", ...GO_BUILD, "-o", output, "."], {
    cwd: packagePath("images/guest"),
    env,
    log,
  });
}

async function compileInEngine(builder: Builder, source: Tree): Promise<Buffer> {
  const variables = Object.entries(GO_ENV).map(([name, value]) => `${name}="${value}"`);
  const image = await buildImage(builder, {
    repository: "proctor/guest",
    title: "the guest, inside the engine",
    dockerfile: [
      `FROM ${DEBIAN_IMAGE} AS build`,
      "RUN apt-get -qq update && apt-get -qq install --yes --no-install-recommends golang-go > /dev/null",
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

/** The guest for this engine: built by the machine's Go where that works, or else in the engine. */
export async function guestBinary(builder: Builder): Promise<Buffer> {
  const { host, info } = builder.engine;
  const source = withPlainModes(await scanFolder(packagePath("images/guest"), LIMITS.upload));
  const name = `guest-${hashTree(source).slice(0, 16)}-${info.architecture}`;
  const cached = join(stateFolder(host), "guest", name);
  const compile = async () => {
    if (existsSync(cached)) return;
    await mkdir(dirname(cached), { recursive: true });
    const draft = `${cached}.${process.pid}`;
    if (findProgram(host, "go")) {
      builder.log("Building the guest with this machine's Go");
      await compileOnHost(host, info.architecture, draft, builder.log).catch((error) =>
        builder.log(messageOf(error)),
      );
    }
    if (!existsSync(draft)) await writeFile(draft, await compileInEngine(builder, source));
    await rename(draft, cached);
  };
  if (!existsSync(cached)) await onceOnHost(host, name, compile);
  return readFile(cached);
}
