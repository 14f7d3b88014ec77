import { spawn } from "node:child_process";
import { existsSync, readdirSync, rmdirSync } from "node:fs";
import { access, chmod, chown, cp, mkdir, mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import type Docker from "dockerode";
import { openClient } from "../../src/engine/client.js";
import { findEngine } from "../../src/engine/discovery.js";
import { thisHost } from "../../src/engine/host.js";
import { followProgress } from "../../src/engine/progress.js";
import { BASE_IMAGE } from "../../src/image/base-image.js";
import { DEBIAN_IMAGE } from "../../src/image/debian-image.js";
import { debianPrograms, startScript } from "./debian-programs.js";
import { KILL_WITH_PARENT } from "./host-tools.js";
import { type Registry, startRegistry } from "./registry.js";

/** The address at which an engine, which has a network of its own, reaches this machine's loopback. */
export const HOST_LOOPBACK = "10.0.2.2";
/** Owns the rootless engine, and may use the socket of each of the others. */
export const USER = 4243;

interface Place {
  folder: string;
  /** The name of the cgroup that has its containers. */
  cgroup: string;
  mirror: string;
}

/** The files that an engine needs in /etc, and the shell lines that run it. */
type Recipe = (place: Place) => { etc: Record<string, string>; lines: string[] };

const docker =
  (settings: object): Recipe =>
  ({ folder, cgroup, mirror }) => ({
    etc: {
      "docker/daemon.json": JSON.stringify({
        ...{ hosts: [`unix://${folder}/socket`], group: String(USER), "data-root": `${folder}/data` },
        ...{ "registry-mirrors": [`http://${mirror}`], "insecure-registries": [`${HOST_LOOPBACK}/32`] },
        ...{ "cgroup-parent": `/${cgroup}`, "log-level": "warn", mtu: 1400, ...settings },
      }),
    },
    lines: ["exec dockerd"],
  });

/** An ELF header up to its machine, which is arm64, and the bits of it that must match. */
const ARM64_ELF = ["7f454c460201010000000000000000000200b700", "ffffffffffffff00fffffffffffffffffeffffff"];
/** Registers QEMU for arm64. In a user namespace, which needs Linux 6.7, that holds for the namespace alone. */
const EMULATOR = `mkdir /run/user/binfmt && mount -t binfmt_misc none /run/user/binfmt
printf %s ':arm64:M::${ARM64_ELF.map((hex) => hex.replace(/../g, "\\x$&")).join(":")}:/usr/bin/qemu-aarch64:FP' > /run/user/binfmt/register`;

const podman =
  ({ isRootless = false, emulates = false }): Recipe =>
  ({ folder, mirror }) => {
    const command = "podman --runtime runc --cgroup-manager cgroupfs --events-backend file";
    const service = `${command} system service -t 0 unix://${folder}/socket`;
    const asUser = `setpriv --reuid ${USER} --regid ${USER} --clear-groups env HOME=${folder}/data XDG_RUNTIME_DIR=/run/user`;
    return {
      etc: {
        "emulator.sh": EMULATOR,
        // By default Podman asks for higher limits than a sandboxed machine may grant.
        "containers/containers.conf": [
          '[containers]\ndefault_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]',
          '[network]\ndefault_rootless_network_cmd = "slirp4netns"\n',
        ].join("\n"),
        "containers/registries.conf": [
          `[[registry]]\nlocation = "${HOST_LOOPBACK}"\ninsecure = true`,
          `[[registry]]\nprefix = "docker.io"\nlocation = "${mirror}"\ninsecure = true\n`,
        ].join("\n"),
      },
      lines: [
        "mount -t tmpfs none /dev/shm",
        `mount --bind ${folder}/data /var/lib`,
        ...(isRootless
          ? [
              `install -d -o ${USER} -m 700 /run/user`,
              ...(emulates ? [`${asUser} ${command} unshare sh -e /etc/emulator.sh`] : []),
              `exec ${asUser} ${service}`,
            ]
          : [`exec ${service}`]),
      ],
    };
  };

/** gVisor's own network does not start on current kernels in the version that Debian has. */
const runsc = (...flags: string[]) => ({ path: "/usr/bin/runsc", runtimeArgs: ["--network=none", ...flags] });
const OVERLAY2 = { "storage-driver": "overlay2" };

export const ENGINES = {
  "docker-overlay2": docker(OVERLAY2),
  "docker-containerd": docker({ features: { "containerd-snapshotter": true } }),
  "podman-rootful": podman({}),
  "podman-rootless": podman({ isRootless: true }),
  "podman-with-arm64": podman({ isRootless: true, emulates: true }),
  gvisor: docker({
    ...OVERLAY2,
    "default-runtime": "runsc",
    runtimes: { runsc: runsc("--overlay2=none"), "runsc-as-installed": runsc() },
  }),
} satisfies Record<string, Recipe>;
export type EngineName = keyof typeof ENGINES;

export interface TestEngine extends AsyncDisposable {
  /** The variables that make Proctor use it. */
  env: Record<string, string>;
  docker: Docker;
  /** What the engine has in place of Docker Hub. */
  mirror: Registry;
  /** The end of the engine's log. */
  output(): string;
}

async function writeSettings(folder: string, etc: Record<string, string>): Promise<void> {
  const own = (name: string) => readFile(`/etc/${name}`, "utf8");
  const files = {
    ...etc,
    passwd: `${await own("passwd")}tester:x:${USER}:${USER}::${folder}/data:/bin/sh\n`,
    group: `${await own("group")}tester:x:${USER}:\n`,
    subuid: "tester:1000000:65536\n",
    subgid: "tester:1000000:65536\n",
    // slirp4netns passes queries for this address on to the machine's name server.
    "resolv.conf": "nameserver 10.0.2.3\n",
  };
  await cp(
    join(await debianPrograms(), "etc/containers/policy.json"),
    `${folder}/etc/containers/policy.json`,
  );
  for (const [path, text] of Object.entries(files)) {
    await mkdir(dirname(join(folder, "etc", path)), { recursive: true });
    await writeFile(join(folder, "etc", path), text);
  }
  for (const name of ["data", "work"]) await mkdir(join(folder, name));
  for (const path of [folder, join(folder, "data")]) await chown(path, USER, USER);
  await chmod(folder, 0o755);
}

/** Gives a network namespace a way out in user space, so that the machine needs no route or firewall rule for it. */
async function connectNetwork(pid: number) {
  const script = 'mount --bind "$1/usr" /usr && exec slirp4netns --configure --mtu 1400 "$2" tap0';
  const argv = ["unshare", "--mount", "sh", "-c", script, "-", await debianPrograms(), String(pid)];
  return spawn("setpriv", [...KILL_WITH_PARENT, ...argv], { stdio: "ignore" });
}

function removeCgroup(path: string): void {
  if (!existsSync(path)) return;
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(join(path, entry.name));
  rmdirSync(path);
}

/** Copies images from the engine that Proctor uses on this machine. */
async function loadImages(target: Docker, names: string[]): Promise<void> {
  const { docker: source } = await openClient((await findEngine(thisHost(), console.error)).info);
  for (const name of names) {
    const failed = await followProgress(await target.loadImage(await source.getImage(name).get()), () => {});
    if (failed) throw new Error(`The engine could not load ${name}: ${failed.error}`);
  }
}

/**
 * Starts an engine with an empty store in namespaces of its own, so its bridge, firewall rules and network settings
 * are not the machine's. It ends with this process, and disposing of it also deletes its files.
 */
export async function startEngine(
  name: EngineName,
  images = [DEBIAN_IMAGE, BASE_IMAGE],
): Promise<TestEngine> {
  const undo: (() => unknown)[] = [];
  const stop = async () => {
    for (const step of undo.splice(0).reverse()) await step();
  };
  try {
    const folder = await mkdtemp(join(tmpdir(), "proctor-engine-"));
    const cgroup = basename(folder);
    // Podman has no setting for the parent of its cgroups.
    const cgroups = ["", ...readdirSync("/sys/fs/cgroup")]
      .flatMap((controller) =>
        [cgroup, ...(name === "podman-rootful" ? ["libpod_parent"] : [])].map((own) =>
          join("/sys/fs/cgroup", controller, own),
        ),
      )
      .filter((path) => !existsSync(path));
    undo.push(async () => {
      await rm(folder, { recursive: true, force: true, maxRetries: 5 });
      cgroups.forEach(removeCgroup);
    });
    const mirror = await startRegistry();
    undo.push(mirror.close);
    const { etc, lines } = ENGINES[name]({ folder, cgroup, mirror: `${HOST_LOOPBACK}:${mirror.port}` });
    await writeSettings(folder, etc);
    const script = [
      `mount -t overlay -o lowerdir=/etc,upperdir=${folder}/etc,workdir=${folder}/work overlay /etc`,
      `touch ${folder}/started`,
      "until ip route | grep -q default; do sleep 0.1; done",
      ...lines,
    ];
    const started = await startScript(script.join("\n"), { ownNetwork: true });
    undo.push(started[Symbol.asyncDispose]);
    await started.until(() => access(join(folder, "started")));
    const network = await connectNetwork(started.pid);
    undo.push(() => network.kill("SIGKILL"));
    const address = { host: `unix://${folder}/socket`, source: name };
    const { docker } = await started.until(() => openClient(address));
    await loadImages(docker, images);
    const env = {
      DOCKER_HOST: address.host,
      DOCKER_TLS: "",
      DOCKER_TLS_VERIFY: "",
      PROCTOR_TEST_LOOPBACK: HOST_LOOPBACK,
    };
    return { env, docker, mirror, output: started.output, [Symbol.asyncDispose]: stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
