import type { Files } from "./folders.js";
import { passIf } from "./harbor-task.js";

/** The lines, after its FROM, of the image that all of these tasks share. It also needs `PACKAGES`. */
export const IMAGE_LINES = [
  "RUN echo 'agent ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/agent",
  "RUN mkdir -p /app /tests && chown agent /app && echo 7 > /tests/from-image.txt",
  "WORKDIR /app",
];
export const PACKAGES = "acl attr sudo";

interface DifferentialTask {
  toml?: object;
  files: Record<string, Files[string] | null>;
}

const script = (...lines: string[]) => `#!/bin/bash\n${lines.join("\n")}\n`;
const detached = (command: string) => `setsid nohup ${command} < /dev/null > /dev/null 2>&1 &`;
const waitFor = (condition: string) => `for _ in $(seq 300); do ${condition} && break; sleep 0.1; done`;

const task = (solution: string[], tests: string[], toml?: object): DifferentialTask => ({
  toml,
  files: { "solution/solve.sh": script(...solution), "tests/test.sh": passIf(...tests) },
});

const UNIX_SERVER = `import socket
server = socket.socket(socket.AF_UNIX)
server.bind("/run/greeter.sock")
server.listen()
while True:
    with server.accept()[0] as client:
        client.sendall(b"hello")`;
const UNIX_CLIENT = `import socket
client = socket.socket(socket.AF_UNIX)
client.connect("/run/greeter.sock")
assert client.recv(5) == b"hello"`;

/** Small Harbor tasks, by name. Under Harbor, each solution scores 1 and doing nothing scores 0. */
export const DIFFERENTIAL_TASKS: Record<string, DifferentialTask> = {
  "left-daemon": task(
    ["echo hello > page", detached("python3 -m http.server 8000"), waitFor("curl -s localhost:8000")],
    ['test "$(curl -s localhost:8000/page)" = hello'],
  ),
  "growing-log": task(
    [detached("sh -c 'python3 -u -m http.server 8000 2> access.log'"), waitFor("curl -s localhost:8000")],
    ["curl -s localhost:8000/from-the-tests", "grep from-the-tests access.log"],
  ),
  "pid-file": task(
    [detached("sh -c 'echo $$ > worker.pid; exec sleep 4321'"), waitFor("pgrep -x sleep")],
    ['kill -0 "$(cat worker.pid)"', 'test "$(pgrep -fx "sleep 4321")" = "$(cat worker.pid)"'],
  ),
  "unix-socket": task(
    [
      `echo '${UNIX_SERVER}' > server.py`,
      detached("python3 server.py"),
      waitFor("test -S /run/greeter.sock"),
    ],
    [`python3 -c '${UNIX_CLIENT}'`],
  ),
  "access-control-list": task(
    ["mkdir -m 700 /srv/shared", "setfacl -m u:agent:rwx,d:u:agent:rw /srv/shared"],
    ["getfacl /srv/shared | grep default:user:agent:rw", "runuser -u agent touch /srv/shared/file"],
  ),
  "extended-attribute": task(
    ["touch report", "setfattr -n user.origin -v survey report"],
    ['test "$(getfattr --only-values -n user.origin report)" = survey'],
  ),
  "special-files": task(
    ["mkfifo pipe", "touch -d @1600000000 old", "ln old same", "rm /etc/issue"],
    ["test -p pipe", "test old -ef same", 'test "$(stat -c %Y old)" = 1600000000', "test ! -e /etc/issue"],
  ),
  "etc-hosts": task(
    ["echo '127.0.0.9 shop.test' >> /etc/hosts"],
    ["getent hosts shop.test | grep 127.0.0.9"],
  ),
  sudo: task(["test $(id -un) = agent && sudo touch /etc/done"], ['test "$(stat -c %U /etc/done)" = root'], {
    agent: { user: "agent" },
  }),
  "tests-of-the-image": task(["echo 7 > answer"], ["cmp answer /tests/from-image.txt"]),
  "failing-solution": task(["touch done", "exit 3"], ["test -e done"]),
  "installed-by-earlier-tests": {
    toml: { steps: [{ name: "first" }, { name: "second" }] },
    files: {
      ...{ "instruction.md": null, "solution/solve.sh": null, "tests/test.sh": null },
      "steps/first/instruction.md": "Make the file first.\n",
      "steps/first/solution/solve.sh": script("touch first"),
      "steps/first/tests/test.sh": passIf("install /usr/bin/test /usr/local/bin/check", "check -e first"),
      "steps/second/instruction.md": "Make the file second.\n",
      "steps/second/solution/solve.sh": script("touch second"),
      "steps/second/tests/test.sh": passIf("check -e second"),
    },
  },
};
