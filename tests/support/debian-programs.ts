import { execFileSync, spawn } from "node:child_process";
import { mkdir, readdir, rm, symlink, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { contentHash } from "../../src/content-hash.js";
import { cachedFolder, env, installPrograms, KILL_WITH_PARENT, run } from "./host-tools.js";

/** What is unpacked. A change here unpacks a new folder. */
const RECIPE = {
  releases: ["forky", "trixie"],
  packages: [
    ...["base-files", "bash", "dash", "coreutils", "util-linux", "mount", "tar", "grep", "sed", "procps"],
    ...[
      "iproute2",
      "xz-utils",
      "gzip",
      "docker.io",
      "docker-cli",
      "containerd",
      "runc",
      "podman",
      "netavark",
    ],
    ...["aardvark-dns", "nftables", "slirp4netns", "uidmap", "catatonit", "fuse-overlayfs"],
    ...["docker-registry", "apache2-utils", "pgbouncer", "qemu-user"],
    // The newer release's build of gVisor panics as soon as a program starts a thread.
    "runsc/trixie",
  ],
  /** For an image of another platform. It is unpacked in the folder arm64. */
  foreign: "busybox-static:arm64",
  links: { "usr/sbin/iptables": "xtables-nft-multi", "usr/sbin/ip6tables": "xtables-nft-multi" },
};

function debianMirror(): string {
  const format = ["--format", "$(REPO_URI)", "Label: Debian"];
  const mirror =
    env.PROCTOR_DEBIAN_MIRROR || String(execFileSync("apt-get", ["indextargets", ...format])).split("\n")[0];
  if (!mirror)
    throw new Error("apt knows no Debian mirror. Run `apt-get update`, or set PROCTOR_DEBIAN_MIRROR.");
  return mirror;
}

/** A folder with current engines and servers, unpacked from Debian's packages. None is installed on the machine. */
export function debianPrograms(): Promise<string> {
  return cachedFolder(`debian-programs/${contentHash(JSON.stringify(RECIPE))}`, async (root) => {
    await installPrograms({ setpriv: "util-linux", "apt-get": "apt" });
    console.error("Unpacking Docker, Podman, gVisor, a registry and PgBouncer. It takes about a minute.");
    const apt = join(root, "apt");
    for (const folder of ["lists", "archives"])
      await mkdir(join(apt, folder, "partial"), { recursive: true });
    const source = `deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${debianMirror()}`;
    await writeFile(join(apt, "sources"), RECIPE.releases.map((name) => `${source} ${name} main\n`).join(""));
    await writeFile(join(apt, "status"), "");
    const options = [
      ...[`Etc::sourcelist=${apt}/sources`, "Etc::sourceparts=-", `Cache=${apt}`],
      ...[`State::lists=${apt}/lists`, `State::status=${apt}/status`],
    ].flatMap((setting) => ["-o", `Dir::${setting}`]);
    options.push("-o", "APT::Architectures::=arm64");
    await run("apt-get", ...options, "update");
    await run(
      "apt-get",
      ...options,
      "install",
      "-yd",
      "--no-install-recommends",
      ...RECIPE.packages,
      RECIPE.foreign,
    );
    await mkdir(join(root, "arm64"));
    const unpack = 'dpkg --fsys-tarfile "$1" | tar -x --keep-directory-symlink -C "$2"';
    for (const name of await readdir(join(apt, "archives")))
      if (name.endsWith(".deb"))
        await run(
          "sh",
          "-c",
          unpack,
          "-",
          join(apt, "archives", name),
          join(root, name.endsWith("_arm64.deb") ? "arm64" : ""),
        );
    for (const [path, target] of Object.entries(RECIPE.links)) await symlink(target, join(root, path));
    await rm(apt, { recursive: true });
  });
}

export interface Started extends AsyncDisposable {
  /** The process that is in the script's namespaces. */
  pid: number;
  /** The end of what the script has printed. */
  output(): string;
  /** Calls `check` until it stops rejecting. If the script ends first, this rejects with its output. */
  until<T>(check: () => Promise<T>): Promise<T>;
}

/**
 * Runs a shell script that has those programs as its /usr. It gets mount and process namespaces of its own, so
 * whatever it starts or mounts ends with it, and it ends with this process.
 */
export async function startScript(script: string, { ownNetwork = false } = {}): Promise<Started> {
  if (process.getuid?.() !== 0)
    throw new Error("Only root can create this test's namespaces. Run it as root.");
  const prepare =
    'mount --bind "$1/usr" /usr && mount -t tmpfs none /run && exec catatonit -- /bin/sh -ec "$2"';
  const namespaces = ["--mount", "--pid", "--mount-proc", "--kill-child", ...(ownNetwork ? ["--net"] : [])];
  const argv = ["unshare", ...namespaces, "sh", "-c", prepare, "-", await debianPrograms(), script];
  const child = spawn("setpriv", [...KILL_WITH_PARENT, ...argv], {
    cwd: "/",
    env: { PATH: "/usr/sbin:/usr/bin", HOME: "/run" },
    stdio: ["ignore", "pipe", "pipe"],
  });
  const tail: string[] = [];
  const record = (line: string) => tail.push(line) > 40 && tail.shift();
  for (const input of [child.stdout, child.stderr]) createInterface({ input }).on("line", record);
  let isRunning = true;
  // Its pipes close once every process in it has ended.
  const ended = new Promise((resolve) => child.on("close", resolve)).then(() => {
    isRunning = false;
  });
  const stop = () => {
    child.kill("SIGKILL");
    return ended;
  };
  const output = () => tail.join("\n");
  const until: Started["until"] = async (check) => {
    for (const end = Date.now() + 120_000; ; await sleep(100)) {
      try {
        return await check();
      } catch (cause) {
        if (isRunning && Date.now() < end) continue;
        await stop();
        throw new Error(`A test's server did not start. It printed:\n${output()}`, { cause });
      }
    }
  };
  return { pid: child.pid as number, output, until, [Symbol.asyncDispose]: stop };
}
