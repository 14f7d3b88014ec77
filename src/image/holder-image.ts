import { createReadStream, createWriteStream, existsSync } from "node:fs";
import { mkdir, rename } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import { contentHash } from "../content-hash.js";
import { stateFolder } from "../engine/host.js";
import { BASE_IMAGE } from "./base-image.js";
import { type Builder, buildImage, ensureImage, findImage, type Image } from "./build-image.js";
import { debianImage } from "./debian-image.js";
import { aptStep } from "./dockerfile.js";

/**
 * Collects Debian's crun and the libraries that it loads. The program is not at its usual path, because a machine's
 * AppArmor profile for /usr/bin/crun would be stacked on each sandbox's, and would block signals.
 */
const STEPS = [
  "USER 0:0",
  "ENV DEBIAN_FRONTEND=noninteractive",
  aptStep("crun"),
  "RUN install -D /usr/bin/crun /holder/runtime/crun \\",
  " && for library in $(ldd /usr/bin/crun | grep -o '/[^ ]*'); do install -D $library /holder$library; done",
].join("\n");

async function buildArchive(builder: Builder, path: string): Promise<void> {
  const { images } = builder.engine;
  // An engine that was only given proctor/base need not make a bare Debian first.
  const parent = (await findImage(builder.engine, BASE_IMAGE)) ?? (await debianImage(builder));
  const { name } = await buildImage(builder, {
    repository: "proctor/crun",
    title: "the holder's image",
    dockerfile: `FROM ${parent.name}\n${STEPS}`,
    context: [],
    parents: [parent],
    online: true,
    timeout: 600,
  });
  await mkdir(dirname(path), { recursive: true });
  const draft = `${path}.${process.pid}`;
  await images.withArchive(name, "/holder/.", (archive) => pipeline(archive, createWriteStream(draft)));
  await rename(draft, path);
  await images.remove(name).catch(() => {});
}

/** The image of a holder, which has crun and no shell. Its files are kept, so another engine needs no network for it. */
export function holderImage(builder: Builder): Promise<Image> {
  const { engine } = builder;
  const version = contentHash(STEPS).slice(0, 16);
  const name = `proctor/holder:${version}`;
  return ensureImage(builder, name, async () => {
    const archive = join(
      stateFolder(engine.host),
      "guest",
      `holder-${version}-${engine.info.architecture}.tar`,
    );
    if (!existsSync(archive)) await buildArchive(builder, archive);
    await engine.images.import(name, createReadStream(archive));
  });
}
