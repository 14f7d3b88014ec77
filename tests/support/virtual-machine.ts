import { spawn } from "node:child_process";
import { copyFile, mkdir, rm, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { stripVTControlCharacters } from "node:util";
import type Docker from "dockerode";
import { contentHash } from "../../src/content-hash.js";
import { openClient } from "../../src/engine/client.js";
import { findEngine } from "../../src/engine/discovery.js";
import { thisHost } from "../../src/engine/host.js";
import type { Log } from "../../src/engine/host-program.js";
import { followProgress } from "../../src/engine/progress.js";
import { messageOf } from "../../src/errors.js";
import { BASE_IMAGE } from "../../src/image/base-image.js";
import { DEBIAN_IMAGE } from "../../src/image/debian-image.js";
import { cachedFolder, env, installPrograms, KILL_WITH_PARENT, run } from "./host-tools.js";
import { freePort } from "./postgres.js";

const WAIT_MINUTES = 10;
const CONSOLE_LINES = 40;
const IMAGES = [DEBIAN_IMAGE, BASE_IMAGE];
/** The address that QEMU's user networking expects the machine to have. */
const GUEST_ADDRESS = "10.0.2.15";

/** The programs that the host needs, each with its Debian package. */
const PROGRAMS = {
  "qemu-system-x86_64": "qemu-system-x86",
  "qemu-img": "qemu-utils",
  "mkfs.ext4": "e2fsprogs",
  mmdebstrap: "mmdebstrap",
  setpriv: "util-linux",
};

/** What the system disk is made of. A change here builds a new disk. */
const RECIPE = {
  release: "trixie",
  size: "16G",
  packages: [
    ...["linux-image-cloud-amd64", "systemd-sysv", "udev", "dbus"],
    ...["docker.io", "apparmor", "iproute2", "iptables", "procps"],
  ],
  enabled: ["systemd-networkd.service"],
  masked: [
    ...["systemd-networkd-wait-online.service", "serial-getty@ttyS0.service"],
    ...["apt-daily.timer", "apt-daily-upgrade.timer", "dpkg-db-backup.timer", "fstrim.timer"],
  ],
  files: {
    // These two replace the copies that mmdebstrap takes from the host.
    "etc/hostname": ["proctor-vm"],
    "etc/resolv.conf": [],
    "etc/systemd/network/10-qemu.network": [
      "[Match]",
      "Name=en*",
      "[Network]",
      `Address=${GUEST_ADDRESS}/24`,
    ],
    "etc/systemd/system/docker.service.d/tcp.conf": [
      "[Service]",
      "ExecStart=",
      "ExecStart=/usr/sbin/dockerd -H fd:// -H tcp://0.0.0.0:2375 --tls=false --containerd=/run/containerd/containerd.sock",
      "StandardError=journal+console",
    ],
  },
};

const host = thisHost();

export interface VirtualMachine extends AsyncDisposable {
  /** The value for `DOCKER_HOST`. */
  dockerHost: string;
  docker: Docker;
  /** Resolves when QEMU has ended, for whatever reason. */
  exited: Promise<void>;
  /** The last lines of the console, under a heading, for an error message. */
  consoleTail(): string;
  /** Shuts the system down cleanly. Disposing of the machine only kills it. */
  powerOff(): Promise<void>;
}

/** A folder with Debian's disk, and with the kernel and the initial RAM disk that QEMU boots directly. */
function systemFolder(log: Log): Promise<string> {
  return cachedFolder(`virtual-machine/system-${contentHash(JSON.stringify(RECIPE))}`, async (folder) => {
    if (host.uid !== 0) throw new Error("Only root can build the virtual machine's disk. Run this as root.");
    log(`Building a Debian ${RECIPE.release} disk for the virtual machine. It takes a few minutes.`);
    const root = join(folder, "root");
    const mirror = host.env.PROCTOR_DEBIAN_MIRROR ? [host.env.PROCTOR_DEBIAN_MIRROR] : [];
    const options = ["--variant=apt", "--architectures=amd64", `--include=${RECIPE.packages.join(",")}`];
    await run("setpriv", ...KILL_WITH_PARENT, "mmdebstrap", ...options, RECIPE.release, root, ...mirror);
    for (const [path, lines] of Object.entries(RECIPE.files)) {
      await mkdir(dirname(join(root, path)), { recursive: true });
      // The file may be a link, which would lead to the host's own file.
      await rm(join(root, path), { force: true });
      await writeFile(join(root, path), `${lines.join("\n")}\n`);
    }
    await run("chroot", root, "systemctl", "enable", ...RECIPE.enabled);
    await run("chroot", root, "systemctl", "mask", ...RECIPE.masked);
    for (const name of ["vmlinuz", "initrd.img"]) await copyFile(join(root, name), join(folder, name));
    await run("mkfs.ext4", "-q", "-d", root, join(folder, "disk.img"), RECIPE.size);
    await rm(root, { recursive: true });
  });
}

/** A copy-on-write layer over the system disk, in which Docker has the host's current images. */
async function diskWithImages(system: string, source: Docker, log: Log): Promise<string> {
  const idOf = (name: string) =>
    source
      .getImage(name)
      .inspect()
      .then(
        ({ Id }) => Id,
        (error) =>
          Promise.reject(new Error(`Could not find ${name}. Run \`npm run setup\`. ${messageOf(error)}`)),
      );
  const ids = await Promise.all(IMAGES.map(idOf));
  const folder = await cachedFolder(
    `virtual-machine/images-${contentHash(system, IMAGES, ids)}`,
    async (folder) => {
      log(`Loading ${IMAGES.join(" and ")} into the virtual machine. It takes a few minutes.`);
      const disk = join(folder, "disk.qcow2");
      await run("qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", join(system, "disk.img"), disk);
      await using machine = await boot(system, disk, { keepsWrites: true });
      for (const name of IMAGES) {
        const load = async () => {
          const progress = await machine.docker.loadImage(await source.getImage(name).get());
          return (await followProgress(progress, () => {}))?.error;
        };
        const problem = await load().catch(messageOf);
        if (problem !== undefined)
          throw new Error(`The virtual machine could not load ${name}: ${problem}\n${machine.consoleTail()}`);
      }
      await machine.powerOff();
    },
  );
  return join(folder, "disk.qcow2");
}

/** Starts QEMU, and waits until Docker answers. */
async function boot(
  system: string,
  disk: string,
  { keepsWrites = false, onConsole }: { keepsWrites?: boolean; onConsole?: Log },
): Promise<VirtualMachine> {
  const port = await freePort();
  const dockerHost = `tcp://127.0.0.1:${port}`;
  // QEMU unlinks a snapshot's file as soon as it has opened it, so even a kill leaves nothing behind.
  const drive = `file=${disk.replaceAll(",", ",,")},snapshot=${keepsWrites ? "off" : "on"}`;
  const options = [
    ["-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "3072"],
    ["-display", "none", "-no-reboot", "-serial", "mon:stdio"],
    ["-kernel", join(system, "vmlinuz"), "-initrd", join(system, "initrd.img")],
    // With `-no-reboot`, `panic=-1` ends QEMU when the system cannot boot.
    // On a busy host, a service can need longer to start than systemd allows by default.
    ["-append", "root=/dev/vda rw console=ttyS0 panic=-1 systemd.default_timeout_start_sec=infinity"],
    ["-drive", `${drive},format=qcow2,if=virtio,cache=unsafe`],
    ["-nic", `user,model=virtio-net-pci,restrict=on,hostfwd=tcp:127.0.0.1:${port}-${GUEST_ADDRESS}:2375`],
  ];
  const qemu = spawn("setpriv", [...KILL_WITH_PARENT, "qemu-system-x86_64", ...options.flat()], { env });

  const tail: string[] = [];
  const record = (raw: string) => {
    const line = stripVTControlCharacters(raw);
    if (!line.trim()) return;
    if (tail.push(line) > CONSOLE_LINES) tail.shift();
    onConsole?.(line);
  };
  for (const input of [qemu.stdout, qemu.stderr]) createInterface({ input }).on("line", record);
  for (const emitter of [qemu, qemu.stdin]) emitter.on("error", (error) => record(error.message));
  const consoleTail = () => ["The virtual machine's console ends with:", ...tail].join("\n");

  let isRunning = true;
  const exited = new Promise((resolve) => qemu.on("close", resolve)).then(() => {
    isRunning = false;
  });
  const kill = () => {
    qemu.kill("SIGKILL");
    return exited;
  };
  const powerOff = async () => {
    // Ctrl-A and C switch the input from the console to QEMU's monitor.
    qemu.stdin.write("\x01csystem_powerdown\n");
    await Promise.race([exited, sleep(WAIT_MINUTES * 60_000, undefined, { ref: false })]);
    // QEMU also ends with status 0 after a panic or a SIGTERM, when the disk may be incomplete.
    if (qemu.exitCode !== 0 || !tail.some((line) => line.includes("reboot: Power down")))
      throw new Error(`The virtual machine did not power off cleanly.\n${consoleTail()}`);
  };

  for (const end = Date.now() + WAIT_MINUTES * 60_000; ; await sleep(500)) {
    try {
      const { docker } = await openClient({ host: dockerHost, source: "the virtual machine" });
      return { dockerHost, docker, exited, consoleTail, powerOff, [Symbol.asyncDispose]: kill };
    } catch (cause) {
      if (isRunning && Date.now() < end) continue;
      const problem = isRunning
        ? `The virtual machine's Docker did not answer in ${WAIT_MINUTES} minutes.`
        : `QEMU ended with ${qemu.signalCode ?? `status ${qemu.exitCode}`} before Docker answered.`;
      await kill();
      throw new Error(`${problem}\n${consoleTail()}`, { cause });
    }
  }
}

/**
 * Boots Debian with systemd, cgroup v2, AppArmor and Docker under software emulation. Its engine has
 * `proctor/base` and `proctor/debian:trixie`. The machine cannot reach any network, keeps nothing that is
 * written to its disk, and dies with this process.
 */
export async function startVirtualMachine({ onConsole }: { onConsole?: Log } = {}): Promise<VirtualMachine> {
  const log = console.error;
  const { info } = await findEngine(host, log);
  if (info.architecture !== "amd64")
    throw new Error(`The virtual machine needs the images of an amd64 engine, not ${info.architecture}.`);
  await installPrograms(PROGRAMS);
  const system = await systemFolder(log);
  const { docker } = await openClient(info);
  return boot(system, await diskWithImages(system, docker, log), { onConsole });
}
