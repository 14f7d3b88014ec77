import { createReadStream } from "node:fs";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { findProgram, mayPull, systemPath } from "../engine/host.js";
import { runHostProgram } from "../engine/host-program.js";
import { architectureOf } from "../engine/platform.js";
import { canInstallPackages, installPackages } from "../engine/system-packages.js";
import { messageOf, ProctorError } from "../errors.js";
import { type Builder, ensureImage, findImage, type Image } from "./build-image.js";
import { pullImage } from "./pull-image.js";

const RELEASE = "trixie";
const PUBLISHED = `debian:${RELEASE}-slim`;
export const DEBIAN_IMAGE = `proctor/debian:${RELEASE}`;

/** The architectures for which Debian has another name than Docker. */
const DEBIAN_NAMES: Record<string, string> = { 386: "i386", arm: "armhf", ppc64le: "ppc64el" };
const WITHOUT_MMDEBSTRAP = `Load ${PUBLISHED} into the engine, or install the packages mmdebstrap and uidmap, then run \`proctor setup\`.`;

/**
 * A bare Debian: the published image where it can be had, or else one made from Debian's packages.
 * `platform` is given only if it is not the engine's own.
 */
export function debianImage(
  builder: Builder,
  { mayInstall = false, platform }: { mayInstall?: boolean; platform?: string } = {},
): Promise<Image> {
  const { engine, log } = builder;
  const name = platform ? `${DEBIAN_IMAGE}-${architectureOf(platform)}` : DEBIAN_IMAGE;
  return ensureImage(builder, name, async () => {
    if (mayPull(engine.host) || (await findImage(engine, PUBLISHED))) {
      try {
        return await engine.images.tag((await pullImage({ engine, log }, PUBLISHED, platform)).id, name);
      } catch (error) {
        log(messageOf(error));
      }
    }
    await bootstrap(builder, name, mayInstall, platform);
  });
}

async function bootstrap({ engine, log }: Builder, name: string, mayInstall: boolean, platform?: string) {
  const { host } = engine;
  // Without root, mmdebstrap works in a user namespace, which newuidmap sets up.
  const needed = host.uid === 0 ? ["mmdebstrap"] : ["mmdebstrap", "newuidmap"];
  if (!needed.every((program) => findProgram(host, program))) {
    if (!mayInstall || !canInstallPackages(host)) {
      const advice = canInstallPackages(host) ? "Run `proctor setup`." : WITHOUT_MMDEBSTRAP;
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
    const architecture = platform ? architectureOf(platform) : engine.info.architecture;
    const options = [
      "--variant=apt",
      `--architectures=${DEBIAN_NAMES[architecture] ?? architecture}`,
      "--dpkgopt=path-exclude=/usr/share/man/*",
      "--dpkgopt=path-exclude=/usr/share/locale/*",
      // mmdebstrap copies in these two from the machine.
      '--customize-hook=rm -f "$1/etc/resolv.conf" "$1/etc/hostname"',
    ];
    const mirror = host.env.PROCTOR_DEBIAN_MIRROR ? [host.env.PROCTOR_DEBIAN_MIRROR] : [];
    const env = { ...host.env, PATH: systemPath(host) };
    const progress = (line: string) => /^[IWE]: /.test(line) && log(line);
    await runHostProgram(["mmdebstrap", ...options, RELEASE, root, ...mirror], { env, log: progress }).catch(
      (cause) => {
        const needs = platform
          ? `an emulator for ${platform}`
          : "root, or a range in /etc/subuid and /etc/subgid";
        const message = `${messageOf(cause)}\nmmdebstrap needs a Debian mirror, and ${needs}. You can instead load ${PUBLISHED} into the engine.`;
        throw new ProctorError("setup_failed", message, { cause });
      },
    );
    await engine.images.import(name, createReadStream(root), platform);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
