import fc from "fast-check";
import { expect, test } from "vitest";
import { asRoot, isGvisor, onEachBackend, ROOT_SYSTEM } from "../../support/backends.js";
import { taskOf } from "../../support/folders.js";
import { imageOf } from "../../support/images.js";

/** Describes every entry below some folders. The description has times, attributes and holes. */
const DESCRIBE = `
import hashlib, os, stat, sys
first = {}
def describe(path):
    info = os.lstat(path)
    facts = [path, oct(info.st_mode), info.st_uid, info.st_gid]
    if stat.S_ISLNK(info.st_mode): facts.append(os.readlink(path))
    if stat.S_ISREG(info.st_mode):
        facts += [hashlib.sha1(open(path, "rb").read()).hexdigest(), first.setdefault((info.st_dev, info.st_ino), path)]
        facts.append(info.st_blocks * 512 < info.st_size // 2)
    ${isGvisor ? "# gVisor caches a time for each name of a file, and they can differ." : ""}
    facts += [${isGvisor ? "0 if stat.S_ISREG(info.st_mode) and info.st_nlink > 1 else " : ""}info.st_mtime_ns, [(name, os.getxattr(path, name, follow_symlinks=False)) for name in sorted(os.listxattr(path, follow_symlinks=False))]]
    print(facts)
    if stat.S_ISDIR(info.st_mode):
        for name in sorted(os.listdir(path)): describe(os.path.join(path, name))
for root in sys.argv[1:]: describe(os.fsencode(root))
`;

const path = fc
  .array(fc.constantFrom("a", "b", "c"), { minLength: 1, maxLength: 3 })
  .map((parts) => parts.join("/"));
const change = fc
  .tuple(path, path, fc.nat(999))
  .chain(([one, other, number]) =>
    fc.constantFrom(
      `mkdir -p ${one}`,
      `echo ${number} >> ${one}`,
      `rm -rf ${one}`,
      `rm -rf ${one}; mkdir ${one}`,
      `mv -T ${one} ${other}`,
      `ln -fT ${one} ${other}`,
      `ln -sfT ${number} ${one}`,
      `chown -h ${number}:7 ${one}`,
      `chmod 4${number % 8}51 ${one}`,
      `mkfifo ${one}.fifo`,
    ),
  );

/** Fills the folder that it is given with all that a tar layer would lose or change. */
const MAKE_ODD = `
import os, socket, struct, sys
${isGvisor ? "os.setxattr = lambda *_: None # gVisor refuses every extended attribute." : ""}
os.makedirs(sys.argv[1], exist_ok=True); os.chdir(sys.argv[1]); os.makedirs(".wh.folder/inner"); os.mkdir("opaque")
names = ["dated", "tagged", "shared", "capable", "setuid", b"\\xff\\xfe", ".wh.alone", ".wh.plain", "plain", ".wh.folder/inner/file", "opaque/.wh..wh..opq", "opaque/kept"]
for name in names: open(name, "w").write("text")
os.utime("dated", ns=(1, 1234567890123456789)); os.setxattr("tagged", "user.note", b"\\0x"); os.setxattr(".", "user.empty", b"")
entries = [(1, 6, -1), (2, 4, 1000), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
os.setxattr("shared", "system.posix_acl_access", acl)
os.setxattr("capable", "security.capability", struct.pack("<5I", 0x2000000, 1 << 10, 0, 0, 0))
os.chown("setuid", 1000, 1000); os.chmod("setuid", 0o6755)
with open("holes", "wb") as file: file.seek(2**22); file.write(b"middle"); file.truncate(2**24)
for name in ["tagged", "holes", "plain"]: os.link(name, "opaque/" + name); os.link(name, name + "-too")
socket.socket(socket.AF_UNIX).bind("socket"); os.mkfifo("fifo")
os.symlink("/disk", "link"); os.utime("link", (5, 5), follow_symlinks=False)
os.setxattr(".", "system.posix_acl_default", acl)
if os.path.exists("gone"): os.remove("gone")
`;

onEachBackend(({ proctor, backend }) => {
  const seed = { "seed/a/a/a": "1", "seed/a/b": "2", "seed/b/c": "3", "seed/c": "4" };
  const start = async () => proctor.startSandbox({ task: await taskOf(ROOT_SYSTEM, seed) });
  const describe = (sandbox, ...roots: string[]) => asRoot(sandbox, ["python3", "-c", DESCRIBE, ...roots]);

  test("after any changes, a fork and a fork of that fork have their parent's files", async () => {
    const rounds = fc.array(fc.array(change, { minLength: 8, maxLength: 20 }), {
      minLength: 2,
      maxLength: 2,
    });
    const property = fc.asyncProperty(rounds, async (generations) => {
      const line = [await start()];
      try {
        for (const changes of generations) {
          await asRoot(line[0], changes.join("\n"));
          line.unshift(...(await proctor.forkSandbox(line[0])));
          expect(await describe(line[0], "/workspace")).toBe(await describe(line[1], "/workspace"));
        }
      } finally {
        await Promise.all(line.map((sandbox) => sandbox.close()));
      }
    });
    await fc.assert(property, { numRuns: backend === "direct" ? 6 : 2, endOnFailure: true });
  });

  test("a snapshot is of one moment, and the parent's processes carry on afterwards", async () => {
    await using parent = await start();
    const count =
      "for ((n = 1; ; n++)); do for file in /opt/first /var/second; do echo $n >> $file; done; done";
    await asRoot(
      parent,
      `setsid bash -c '${count}' > /dev/null 2>&1 & setsid sleep 999 & until grep -q sleep /proc/$!/comm; do :; done; kill -STOP $!; until test -s /var/second; do sleep 0.01; done`,
    );
    await using fork = (await proctor.forkSandbox(parent))[0];
    const [first, second] = (await asRoot(fork, "tail -qn 1 /opt/first /var/second")).split("\n").map(Number);
    expect([0, 1]).toContain(first - second);
    await expect
      .poll(async () => Number(await asRoot(parent, "tail -n 1 /var/second")), { timeout: 60_000 })
      .toBeGreaterThan(first + 100);
    expect(await asRoot(parent, "ps -eo stat= | grep -c T")).toBe("1");
  });

  test("forks keep times, attributes, ACLs, links, holes, special files, odd names and /etc/hosts, in volumes too", async () => {
    const image = await imageOf(proctor, [
      "USER root",
      "RUN mkdir /data /opt/odd && touch /data/gone /opt/odd/gone",
      "VOLUME /data",
    ]);
    const task = await taskOf({ ...ROOT_SYSTEM, environment: { user: "root", image } });
    await using parent = await proctor.startSandbox({ task });
    for (const folder of ["/opt/odd", "/data"])
      expect(await asRoot(parent, ["python3", "-c", MAKE_ODD, folder])).toBe("");
    await asRoot(parent, "echo 127.0.0.9 mine >> /etc/hosts");
    const roots = ["/opt/odd", "/data", "/etc/hosts"];
    const described = await describe(parent, ...roots);
    expect(described).toMatch(
      isGvisor
        ? /1234567890123456789.*fifo.*socket/s
        : /capable.*security.capability.*1234567890123456789.*holes.*True.*posix_acl_access/s,
    );
    await using fork = (await proctor.forkSandbox(parent))[0];
    expect(await describe(fork, ...roots)).toBe(described);
    await using grandchild = (await proctor.forkSandbox(fork))[0];
    expect(await describe(grandchild, ...roots)).toBe(described);
  });

  if (backend === "direct")
    test("a fork keeps a file whose path is longer than a system call takes", async () => {
      await using parent = await start();
      const make = `
import os
for n in range(30): os.mkdir("x" * 200); os.chdir("x" * 200)
open("deep", "w").write("deep")`;
      expect(await asRoot(parent, ["python3", "-c", make])).toBe("");
      await using fork = (await proctor.forkSandbox(parent))[0];
      expect(await asRoot(fork, "find . -name deep -execdir cat {} +")).toBe("deep");
    });
});
