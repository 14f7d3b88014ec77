import { createReadStream } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { findProgram, mayPull, systemPath } from "../engine/host.js";
import { runHostProgram } from "../engine/host-program.js";
import { canInstallPackages, installPackages } from "../engine/system-packages.js";
import { messageOf, ProctorError } from "../errors.js";
import { type Builder, ensureImage, findImage, type Image, pullImage } from "./build-image.js";

const RELEASE = "trixie";
const PUBLISHED = `debian:${RELEASE}-slim`;
export const DEBIAN_IMAGE = `proctor/debian:${RELEASE}`;

/** A bare Debian: the published image where it can be had, or else one made from Debian's packages. */
export function debianImage(builder: Builder, { mayInstall = false } = {}): Promise<Image> {
  const { engine, log } = builder;
  return ensureImage(engine, DEBIAN_IMAGE, async () => {
    if (mayPull(engine.host) || (await findImage(engine, PUBLISHED))) {
      try {
        return await engine.images.tag((await pullImage(builder, PUBLISHED)).id, DEBIAN_IMAGE);
      } catch (error) {
        log(messageOf(error));
      }
    }
    await bootstrap(builder, mayInstall);
  });
}

async function bootstrap({ engine, log }: Builder, mayInstall: boolean): Promise<void> {
  const { host } = engine;
  if (!findProgram(host, "mmdebstrap")) {
    if (!mayInstall || !canInstallPackages(host)) {
      const advice = canInstallPackages(host)
        ? "Run `proctor setup`."
        : `Load ${PUBLISHED} into the engine, or install mmdebstrap, then run \`proctor setup\`.`;
      throw new ProctorError(
        "setup_failed",
        `No registry gives ${PUBLISHED}, which proctor/base needs. ${advice}`,
      );
    }
    await installPackages(host, ["mmdebstrap", "debian-archive-keyring"], log);
  }

  log(
    `Making Debian ${RELEASE} from its packages, as no image registry is in reach. It takes about a minute.`,
  );
  const folder = await mkdtemp(join(tmpdir(), "proctor-debian-"));
  try {
    const root = join(folder, "root.tar");
    const options = [
      "--variant=apt",
      `--architectures=${engine.info.architecture}`,
      "--dpkgopt=path-exclude=/usr/share/man/*",
      "--dpkgopt=path-exclude=/usr/share/locale/*",
      // mmdebstrap copies in these two from the machine.
      '--customize-hook=rm -f "$1/etc/resolv.conf" "$1/etc/hostname"',
    ];
    const mirror = host.env.PROCTOR_DEBIAN_MIRROR ? [host.env.PROCTOR_DEBIAN_MIRROR] : [];
    const env = { ...host.env, PATH: systemPath(host) };
    const progress = (line: string) => /^[IWE]: /.test(line) && log(line);
    await runHostProgram(["mmdebstrap", ...options, RELEASE, root, ...mirror], { env, log: progress });
    await engine.images.import(DEBIAN_IMAGE, createReadStream(root));
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
