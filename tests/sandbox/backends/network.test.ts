import { once } from "node:events";
import { createServer } from "node:net";
import { afterAll, beforeEach, expect, test, vi } from "vitest";
import type { Sandbox } from "../../../src/index.js";
import { asRoot, isGvisor, isPodman, onEachBackend, ROOT_SYSTEM } from "../../support/backends.js";
import { taskOf } from "../../support/folders.js";

// Nothing leaves the machine: names are resolved here, and each connection that the policy lets through goes to loopback.
const outside = vi.hoisted(() => ({ lookups: [] as string[], dialled: [] as string[] }));
vi.mock("node:dns/promises", () => ({
  async lookup(name: string) {
    outside.lookups.push(name);
    if (name.startsWith("missing.")) throw Object.assign(new Error(name), { code: "ENOTFOUND" });
    return [{ address: "127.0.0.1", family: 4 }];
  },
}));
vi.mock("node:net", async (original) => {
  const net = await original<typeof import("node:net")>();
  const connect = (options, ...rest) => {
    if (!options.lookup) return net.connect(options, ...rest);
    outside.dialled.push(`${options.host}:${options.port}`);
    return net.connect({ ...options, host: "127.0.0.1" });
  };
  return { ...net, connect };
});

const kernel = vi.hoisted(() => ({ refuses: false }));
vi.mock("../../../src/sandbox/backend.js", async (original) => {
  const real = await original<typeof import("../../../src/sandbox/backend.js")>();
  const guestStartOf = (spec) => {
    const start = real.guestStartOf(spec);
    const capabilities = start.capabilities.filter((name) => !kernel.refuses || name !== "NET_ADMIN");
    return { ...start, capabilities };
  };
  return { ...real, guestStartOf };
});

/** It speaks first, as sshd does, and echoes what it got once the caller has finished sending. */
const server = createServer({ allowHalfOpen: true }, (socket) => {
  const chunks: Buffer[] = [];
  socket.on("error", () => {}).write("hello ");
  socket.on("data", (data: Buffer) => chunks.push(data)).on("end", () => socket.end(Buffer.concat(chunks)));
});
await once(server.listen(0, "127.0.0.1"), "listening");
afterAll(() => void server.close());
beforeEach(() => void Object.assign(outside, { lookups: [], dialled: [] }));
const { port } = server.address();
/** An address that is reserved for examples, and so is not public. */
const EXAMPLE = "192.0.2.7";
const ALLOWED = { allow: [`git.test:${port}`, "*.mirror.test", `127.0.0.1:${port}`, `${EXAMPLE}:${port}`] };

const CALL = `
import socket, sys
def call(host, port=${port}, data=b"there"):
    try:
        with socket.create_connection((host, port), 20) as s:
            try: s.sendall(data); s.shutdown(socket.SHUT_WR); return s.makefile("rb").read().decode() or "closed"
            except OSError: return "closed"
    except socket.gaierror: return "unknown"
    except OSError as error: return error.strerror
`;
const python = (sandbox: Sandbox, code: string) => asRoot(sandbox, ["python3", "-c", CALL + code]);
const call = (sandbox: Sandbox, ...hosts: string[]) =>
  python(sandbox, `print(*map(call, ${JSON.stringify(hosts)}), sep=", ")`);

onEachBackend(({ proctor, backend, lines }) => {
  const start = (network) => proctor.startSandbox({ image: "proctor/base", network });

  test.each([{}, ROOT_SYSTEM])("a network leaves no thread another capability (%j)", async (settings) => {
    const capabilities = async (network) => {
      const task = await taskOf({ ...settings, environment: { ...settings.environment, network } });
      await using sandbox = await proctor.startSandbox({ task });
      return await asRoot(sandbox, "grep -h ^Cap /proc/1/task/*/status /proc/self/status | sort -u");
    };
    expect(await capabilities(ALLOWED)).toBe(await capabilities("none"));
  });

  test("where connections cannot be redirected, the proxy still works and the log says so", async () => {
    kernel.refuses = !isGvisor;
    await using sandbox = await start(ALLOWED).finally(() => Object.assign(kernel, { refuses: false }));
    expect(await call(sandbox, "git.test", EXAMPLE)).toBe(
      `unknown, ${isGvisor ? "No route to host" : "Network is unreachable"}`,
    );
    expect(await asRoot(sandbox, `curl -sN --http0.9 --proxytunnel -m 0.5 git.test:${port}`)).toBe("hello");
    expect(
      lines.filter((line) =>
        /cannot redirect.*nftables: (operation not permitted|protocol not supported)/.test(line),
      ),
    ).toHaveLength(1);
  });

  // gVisor has no nftables, so there the test above describes every sandbox.
  if (isGvisor) return;

  test("a sandbox of an image that started without a network redirects connections once it is given one", async () => {
    await using sandbox = await proctor.startSandbox({ image: "proctor/base" });
    const called = async () =>
      (await sandbox.exec(["python3", "-c", `${CALL}\nprint(call("git.test"))`])).stdout;
    expect(await called()).toBe("unknown\n");
    await proctor.updateSandbox(sandbox, { network: ALLOWED });
    expect(await called()).toBe("hello there\n");
    const listensFirst = `import socket; s = socket.create_connection(("git.test", ${port}), 20); s.recv(6)
s.sendall(b"later"); s.shutdown(socket.SHUT_WR); print(s.recv(9).decode())`;
    expect((await sandbox.exec(["python3", "-c", listensFirst])).stdout).toBe("later\n");
  });

  test("a program that ignores the proxy reaches allowed names and addresses, and its data is unchanged", async () => {
    await using sandbox = await start(ALLOWED);
    expect(await call(sandbox, "git.test", "A.Mirror.test.", EXAMPLE)).toBe(
      "hello there, hello there, hello there",
    );
    expect(outside.dialled).toEqual(["git.test", "a.mirror.test", EXAMPLE].map((host) => `${host}:${port}`));
    const many = `big = b"0123456789" * 500000
print(call("git.test", data=big) == "hello " + big.decode(), {call("git.test") for _ in range(140)})`;
    expect(await python(sandbox, many)).toBe("True {'hello there'}");
  });

  test("other names, ports and addresses are denied, and no query carries data out", async () => {
    await using sandbox = await start(ALLOWED);
    expect(await call(sandbox, "secret.other.test", "secret.git.test", "192.0.2.8")).toBe(
      "unknown, unknown, closed",
    );
    const datagrams = `
s = socket.socket(type=socket.SOCK_DGRAM); s.settimeout(20)
s.sendto(b"garbage", ("${EXAMPLE}", 53))
s.sendto(b"id\\1\\0\\0\\1" + bytes(6) + b"\\6secret\\4test\\0\\0\\x10\\0\\1", ("${EXAMPLE}", 53)); print(s.recv(512)[3] & 15)
try: s.sendto(b"secret", ("${EXAMPLE}", ${port}))
except OSError as error: print(error.strerror)`;
    expect(await python(sandbox, datagrams)).toBe("3\nOperation not permitted");
    expect(outside.lookups).toEqual([]);
    expect(await python(sandbox, `print(call("git.test", 22), call("127.0.0.1", 61103))`)).toBe(
      "closed closed",
    );
    expect(await call(sandbox, "missing.mirror.test")).toBe("unknown");
    expect(outside.dialled).toEqual([]);
  });

  test("`open` denies private addresses, and the sandbox's own servers answer under all of their names", async () => {
    await using sandbox = await start("open");
    expect(await call(sandbox, "private.test", EXAMPLE, "127.0.0.1")).toBe(
      "unknown, closed, Connection refused",
    );
    expect(outside.dialled).toEqual([]);
    const serve = `
import os, subprocess, http.server, threading
threading.Thread(target=http.server.HTTPServer(("", 8000), http.server.BaseHTTPRequestHandler).serve_forever, daemon=True).start()
for target in ["0.0.0.0:8000", "--noproxy '*' 198.18.0.1:8000"]: print(subprocess.getoutput("curl -so /dev/null -w '%{http_code}' " + target))
print(os.environ["no_proxy"])`;
    expect((await sandbox.exec(["python3", "-c", serve])).stdout).toBe(
      "501\n501\n127.0.0.1,localhost,sandbox,0.0.0.0,::1\n",
    );
  });

  test("a change of policy ends open connections, and applies to addresses that were already resolved", async () => {
    await using sandbox = await start(ALLOWED);
    const address = await python(sandbox, `print(socket.gethostbyname("git.test"))`);
    const held = sandbox.spawn(["bash", "-c", `cat < /dev/tcp/git.test/${port}`]);
    await once(held.stdout, "data");
    sandbox.useNetwork({ allow: ["other.test", "127.0.0.1"] });
    await held.exited;
    expect(await call(sandbox, "git.test", address, "other.test")).toBe("unknown, closed, hello there");
    sandbox.useNetwork("none");
    expect(await call(sandbox, "other.test", address)).toBe("unknown, Connection refused");
    const pose = `s = socket.socket(); s.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1); s.bind(("", 61103))`;
    expect(await python(sandbox, pose)).toMatch(/already in use/);
    sandbox.useNetwork(ALLOWED);
    expect(await call(sandbox, address)).toBe("hello there");
  });

  test("a fork has the network too", async () => {
    await using parent = await start(ALLOWED);
    await using fork = (await proctor.forkSandbox(parent))[0];
    expect(await call(fork, "git.test")).toBe("hello there");
  });

  if (backend === "engine")
    test("a container that had a network is reused where the engine allows that, and has one again", async () => {
      const task = await taskOf({ environment: { network: ALLOWED } });
      const containers = new Set<string>();
      for (const _ of [1, 2]) {
        await using sandbox = await proctor.startSandbox({ task, reuse: true });
        containers.add(sandbox.containerId);
        expect((await sandbox.exec(["python3", "-c", `${CALL}print(call("git.test"))`])).stdout).toBe(
          "hello there\n",
        );
      }
      expect(containers.size).toBe(isPodman ? 2 : 1);
    });
});
