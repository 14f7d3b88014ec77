import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { taskOf } from "../support/folders.js";
import { webServer } from "../support/web-server.js";

const { proctor, play, printedBy } = await openProctor();
const allowed = await webServer((request, response) =>
  request.method === "POST" ? request.pipe(response) : response.end(`hello ${request.headers.host}`),
);
const denied = await webServer((_, response) => response.end("reached"));
const sandbox = await proctor.startSandbox({ image: "proctor/base", network: { allow: [allowed.host] } });
const output = async (line: string) => (await sandbox.exec(line, { timeout: 60 })).stdout;

test.each(["", "--proxytunnel"])("curl %s reaches an allowed server and not a denied one", async (flag) => {
  expect(await output(`curl -s ${flag} ${allowed.url}`)).toBe(`hello ${allowed.host}`);
  expect(await output(`curl -sS ${flag} ${denied.url} 2>&1`)).toMatch(/Proctor denies|403/);
  expect(denied.paths).toEqual([]);
});

test.each(["", "--proxytunnel"])("20 MB go through curl %s and back unchanged", async (flag) => {
  const line = `head -c 20000000 /dev/urandom > /tmp/a; curl -s ${flag} --data-binary @/tmp/a ${allowed.url} | cmp - /tmp/a && echo same`;
  expect(await output(line)).toBe("same\n");
});

test("a forged Host header does not pass, and a program that ignores the proxy has its own loopback", async () => {
  expect(await output(`curl -s -H 'Host: other.test' ${allowed.url}`)).toBe(`hello ${allowed.host}`);
  expect(await output(`curl -s --noproxy '*' ${allowed.url}; echo $?; ls /sys/class/net | grep -c eth`)).toBe(
    "7\n0\n",
  );
});

test("silent connections and garbage hold up no other, and closed ones free their places", async () => {
  const script = `
import socket, urllib.request
held = [socket.create_connection(("127.0.0.1", 61100)) for _ in range(100)]
held[0].sendall(b"\\0garbage\\r\\n\\r\\n")
print(held[0].recv(12), len({urllib.request.urlopen("${allowed.url}").read() for _ in range(300)}))`;
  expect((await sandbox.exec(["python3", "-c", script], { timeout: 60 })).stdout).toBe("b'HTTP/1.1 400' 1\n");
});

test("`open` refuses this machine's loopback, leaves the sandbox its own, and logs its decisions", async () => {
  const command = `python3 -m http.server 8000 2>/dev/null >&2 & curl -s --noproxy '' ${denied.url}; curl -s --retry 20 --retry-connrefused localhost:8000/value.txt`;
  const rollout = await play(await taskOf({ environment: { network: "open" } }), { command });
  expect(await printedBy(rollout)).toMatch(/not public.*\n1\n$/);
  expect(denied.paths).toEqual([]);
  const logged = (await proctor.store.trace.of(rollout.id)).filter(
    ({ type }) => type === "network.connection",
  );
  expect(logged).toMatchObject([
    { data: { host: "127.0.0.1", port: denied.port, denied: expect.any(String) } },
  ]);
});

test("a grader has no network, whatever the agent has", async () => {
  const grader = { command: `curl -s -x 127.0.0.1:61100 ${allowed.url}; echo $? > "$PROCTOR_RESULT"` };
  expect(
    (await play(await taskOf({ environment: { network: { allow: [allowed.host] } }, grader }))).score,
  ).toBe(7);
});
