import { statSync } from "node:fs";
import { expect, test } from "vitest";
import { hasDefaultBridge } from "../../../src/engine/default-bridge.js";
import {
  asRoot,
  INTERFACES,
  isGvisor,
  isPodman,
  isRootless,
  onEachBackend,
  ROOT_SYSTEM,
} from "../../support/backends.js";
import { taskOf, unique } from "../../support/folders.js";
import { imageOf } from "../../support/images.js";

/** Prints how the kernel answers system calls that a filter should refuse, and what else confines the process. */
const SURVEY = `
import ctypes, errno, json, os, platform
libc = ctypes.CDLL(None, use_errno=True)
def call(*args):
    return "ok" if libc.syscall(*map(ctypes.c_long, args)) >= 0 else errno.errorcode[ctypes.get_errno()]
x86 = platform.machine() == "x86_64"
numbers = dict(unshare=(272, 97), clone=(56, 220), setns=(308, 268), keyctl=(250, 219), add_key=(248, 217), bpf=(321, 280),
    perf_event_open=(298, 241), mount=(165, 40), umount2=(166, 39), pivot_root=(155, 41), init_module=(175, 105),
    finit_module=(313, 273), open_by_handle_at=(304, 265), userfaultfd=(323, 282), swapon=(167, 224), quotactl=(179, 60),
    personality=(135, 92), move_pages=(279, 239), clone3=(435, 435), open_tree=(428, 428), fsopen=(430, 430),
    io_uring_setup=(425, 425), socket=(41, 198))
number = lambda name: numbers[name][0 if x86 else 1]
# Without a filter, each of these would succeed or would fail for its arguments.
NEW_USER, SHARED_FILES, NO_RANDOM_ADDRESSES = 0x10000000, 0x200, 0x40000
special = dict(unshare=[NEW_USER], clone=[NEW_USER | SHARED_FILES], personality=[NO_RANDOM_ADDRESSES], socket=[38, 5, 0])
status = dict(line.split(":\\t", 1) for line in open("/proc/self/status").read().splitlines())
calls = {name: call(number(name), *special.get(name, [-1] * 6)) for name in numbers}
def read(path):
    try: return open(path).read().strip("\\0\\n")
    except OSError: return ""
mounts = {row[4]: row[5].split(",")[0] for row in map(str.split, open("/proc/self/mountinfo")) if row[4].startswith(("/proc/", "/sys"))}
print(json.dumps(dict(calls=calls, mounts=mounts, devices=sorted(os.listdir("/dev")), profile=read("/proc/self/attr/current"),
    capabilities=status["CapBnd"], seccomp=status["Seccomp"], noNewPrivileges=status.get("NoNewPrivs"))))
`;
const REFUSALS = ["EPERM", "ENOSYS"];

onEachBackend(({ proctor, docker, backend }) => {
  const rootSandbox = async (environment = {}, files = {}) =>
    proctor.startSandbox({
      task: await taskOf(
        { ...ROOT_SYSTEM, environment: { ...ROOT_SYSTEM.environment, ...environment } },
        files,
      ),
    });

  /** Runs the survey in a container that has the engine's defaults, and nothing of Proctor's. */
  async function surveyDefaultContainer() {
    const container = await docker.createContainer({
      ...{ Image: "proctor/base", User: "root", Cmd: ["python3", "-c", SURVEY], Tty: true },
      HostConfig: { NetworkMode: "none" },
    });
    try {
      await container.start();
      await container.wait();
      const logs = await container.logs({ stdout: true });
      return Buffer.isBuffer(logs) ? JSON.parse(String(logs)) : logs;
    } finally {
      await container.remove({ force: true });
    }
  }

  test("root is confined at least as well as in a default container of the engine", async () => {
    await using sandbox = await rootSandbox();
    const ours = JSON.parse(await asRoot(sandbox, ["python3", "-c", SURVEY]));
    const usual = await surveyDefaultContainer();

    // Docker grants AUDIT_WRITE by default, and Podman does not.
    expect(BigInt(`0x${ours.capabilities}`) & ~BigInt(`0x${usual.capabilities}`)).toBe(
      isPodman ? 1n << 29n : 0n,
    );
    expect(ours).toMatchObject({
      // gVisor answers system calls itself, and needs no filter inside.
      seccomp: isGvisor ? "0" : "2",
      noNewPrivileges: usual.noNewPrivileges,
      profile: usual.profile,
    });
    const refused = (survey) =>
      Object.keys(survey.calls).filter((name) => REFUSALS.includes(survey.calls[name]));
    expect(refused(usual)).toEqual(
      expect.arrayContaining([
        "bpf",
        ...(isPodman || isGvisor ? ["init_module"] : ["unshare", "clone", "keyctl", "personality"]),
      ]),
    );
    expect(refused(ours)).toEqual(expect.arrayContaining(refused(usual)));
    // Current engines refuse these two as well.
    if (backend === "direct")
      expect(refused(ours)).toEqual(expect.arrayContaining(["io_uring_setup", "socket"]));

    const outsideCgroups = Object.entries(usual.mounts).filter(
      ([path]) => !path.startsWith("/sys/fs/cgroup"),
    );
    expect(outsideCgroups.map(([path]) => path)).toEqual(
      expect.arrayContaining(isGvisor ? ["/sys"] : ["/proc/sys", "/proc/keys"]),
    );
    for (const [path, mode] of outsideCgroups)
      expect([path, ours.mounts[path]]).toEqual([path, mode === "ro" ? "ro" : expect.any(String)]);
    // /dev/core is only a link to /proc/kcore.
    expect([...usual.devices, "core"]).toEqual(expect.arrayContaining(ours.devices));
  });

  test("root can change neither its own limits nor the kernel's settings, and reads nothing from masked paths", async () => {
    await using sandbox = await rootSandbox();
    if (isGvisor) {
      // Its /proc and /sys are those of its own kernel, which also keeps the limit on processes.
      expect(await asRoot(sandbox, "test -e /proc/sentry-meminfo && ulimit -u 99999")).toContain(
        "not permitted",
      );
      return;
    }
    const writable =
      "find /proc/sys /proc/sysrq-trigger /proc/irq /sys -type f -writable -print -quit 2> /dev/null";
    expect(await asRoot(sandbox, writable)).toBe("");
    expect(await asRoot(sandbox, "cat /proc/keys /proc/timer_list; ls -A /sys/firmware")).toBe("");
    expect(
      await asRoot(
        sandbox,
        "mkdir /sys/fs/cgroup/pids/own || mkdir /sys/fs/cgroup/pids; touch /.proctor/own",
      ),
    ).toMatch(/cgroup.*Read-only.*own.: Read-only/s);
  });

  test("root can create no device, and cannot open one that the image has", async () => {
    // No driver has this number, so a device that was let through would say so.
    const building = imageOf(proctor, ["USER root", "RUN mknod /opt/device c 1 6"]);
    // Podman's builds cannot create a device either.
    if (isPodman) await expect(building).rejects.toThrow("Operation not permitted");
    await using sandbox = await rootSandbox(isPodman ? {} : { image: await building });
    // In gVisor a device is only a number, for which its kernel has no driver.
    expect(await asRoot(sandbox, "mknod /dev/own c 1 6 && cat /dev/own")).toContain(
      isGvisor ? "No such device" : "Operation not permitted",
    );
    if (!isPodman)
      expect(await asRoot(sandbox, "cat /opt/device")).toMatch(
        isGvisor ? /^cat: / : /Operation not permitted|Permission denied/,
      );
    expect(await asRoot(sandbox, "head -c 3 /dev/zero /dev/urandom > /dev/null && echo usable")).toBe(
      "usable",
    );
  });

  test("a sandbox sees nothing of a neighbour, the holder or a private file", async () => {
    const [mark, secret] = [`MARK-${unique()}`, `MARK-${unique()}`];
    const grader = { command: 'grep -c MARK "$PROCTOR_PRIVATE/key" > "$PROCTOR_RESULT"', private: ["key"] };
    const task = await taskOf({ ...ROOT_SYSTEM, grader }, { key: secret });
    await using neighbour = await proctor.startSandbox({ task });
    await using sandbox = await proctor.startSandbox({ task });
    const listen = `import socket, time; a = socket.socket(socket.AF_UNIX); a.bind('\\0${mark}'); b = socket.create_server(('', 8123)); print(flush=True); time.sleep(999)`;
    const started = await neighbour.exec(
      `echo ${mark} | tee /tmp/a /dev/shm/a /workspace/a; ipcmk -M 4096; read < <(python3 -c "${listen}")`,
    );
    expect(started.exitCode).toBe(0);
    expect((await proctor.gradeSandbox(neighbour)).score).toBe(1);

    const search =
      "grep -rlsaE 'MARK-[0-9a-f]{24}' / /proc/net/unix --exclude-dir={proc,sys,usr,pts} -D skip";
    expect(await asRoot(neighbour, search)).toContain("/dev/shm/a");
    expect(await asRoot(sandbox, search)).toBe("");
    expect(await asRoot(sandbox, ["ps", "-e", "-o", "args="])).toBe("/.proctor/guest serve\nps -e -o args=");
    expect(await asRoot(sandbox, `ipcs -m | grep ^0x; tail -n +2 /proc/net/tcp; ${INTERFACES}`)).toBe("lo");
    expect(await asRoot(sandbox, "ls -d /disk /runtime /run/crun 2>&1 | grep -c 'No such file'")).toBe("3");
    expect(await asRoot(sandbox, "ls /proc/self/fd | wc -l")).toBe("4");
    // A rootless engine on cgroup v1 gives a container no cgroup, and shows it the machine's.
    if (!isRootless) expect(await asRoot(sandbox, "find /sys/fs/cgroup/ -mindepth 2 -type d")).toBe("");
    // Each of gVisor's kernels numbers its namespaces by itself.
    if (isGvisor) return;
    const namespaces = "cd /proc/self/ns; readlink ipc mnt net pid uts";
    const [ours, theirs] = await Promise.all(
      [sandbox, neighbour].map(async (each) => (await asRoot(each, namespaces)).split("\n")),
    );
    expect(new Set([...ours, ...theirs]).size).toBe(10);
  });

  test("what confines a sandbox does not get in the way of ordinary programs", async () => {
    await using sandbox = await proctor.startSandbox({ image: "proctor/base" });
    const program = `
import multiprocessing, os, pty, signal, socket, subprocess, threading
child = subprocess.Popen(["sleep", "99"]); child.terminate(); assert child.wait() == -signal.SIGTERM
thread = threading.Thread(target=print); thread.start(); thread.join()
with multiprocessing.Pool(2) as pool: assert pool.map(abs, [-1]) == [1]
pty.openpty(); os.posix_fallocate(os.open("/tmp/file", os.O_CREAT | os.O_RDWR), 0, 2**20)
server = socket.create_server((socket.gethostname(), 8000)); socket.create_connection(server.getsockname())
print(socket.gethostname(), os.environ["HOSTNAME"], oct(os.umask(0)))`;
    expect(await sandbox.exec(["python3", "-c", program])).toMatchObject({
      stdout: "\nsandbox sandbox 0o22\n",
      stderr: "",
    });
  });

  test("`bridge` gives a real interface, or says that the engine has no such network", async () => {
    const hasBridge = hasDefaultBridge(await docker.listNetworks());
    const outcome = await proctor.startSandbox({ image: "proctor/base", network: "bridge" }).then(
      (bridged) =>
        asRoot(bridged, `${INTERFACES}; getent hosts sandbox > /dev/null && echo named`).finally(() =>
          bridged.close(),
        ),
      (error) => error.message,
    );
    // The tests' gVisor runs with --network=none, and a rootless engine's bridge needs a device that its user may lack.
    if (isRootless && (statSync("/dev/net/tun").mode & 0o006) === 0)
      expect(outcome).toContain("/dev/net/tun");
    else
      expect(outcome).toContain(
        !hasBridge ? "this one has none" : isGvisor ? "lo\nnamed" : "eth0\nlo\nnamed",
      );
  });
});
