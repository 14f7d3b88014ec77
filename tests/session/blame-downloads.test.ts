import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { harborTask, REWARD } from "../support/harbor-task.js";
import { webServer } from "../support/web-server.js";

const { play } = await openProctor();
const RUNNER = "test -e /etc/done\n";
const mirror = await webServer(({ url, socket }, response) => {
  const isFirst = mirror.paths.filter((path) => path === url).length === 1;
  if (url === "/busy" || (url === "/busy-once" && isFirst)) response.writeHead(503).end();
  else if (url === "/cut") socket.end("HTTP/1.1 200 OK\r\ncontent-length: 9000\r\n\r\ntest");
  else response.end(RUNNER);
});
const broken = await webServer(({ socket }) => socket.resetAndDestroy());

/** A task whose tests download their runner, and run the agent's main.sh. */
const taskThat = (download: string, files = {}, timeout_sec = 30) =>
  harborTask(
    { environment: { network_mode: "allowlist", allowed_hosts: ["127.0.0.1"] }, verifier: { timeout_sec } },
    {
      "tests/test.sh": `${download} > /tmp/part && mv /tmp/part /tmp/runner; sh main.sh; sh /tmp/runner; echo $(($? == 0)) > ${REWARD}`,
      ...files,
    },
  );
const NO_SOLUTION = { "solution/solve.sh": null };
const SOLVE = { command: "touch /etc/done" };
const submitting = (line: string) => ({ command: `echo '${line}' > main.sh` });

test.each([
  ["a 5xx answer", `curl -fs ${mirror.url}/busy`, NO_SOLUTION],
  ["a body that is cut", `curl -fs --proxytunnel ${mirror.url}/cut`, {}],
  ["a reset", `curl -fs ${broken.url}`, {}],
  ["an error that only curl sees", `curl -s ${mirror.url}; echo "returned error: 502" >&2; false`, {}],
])("tests whose download fails by %s give no score", async (_, download, files) => {
  expect(await play(await taskThat(download, files), SOLVE)).toMatchObject({
    score: null,
    error: { code: "host_unreachable", blame: "infrastructure" },
  });
});

test("a download that fails only once does not cost correct work its score", async () => {
  expect((await play(await taskThat(`curl -fs ${mirror.url}/busy-once`), SOLVE)).score).toBe(1);
});

test.each([
  ["on another port", `curl ${broken.url}`, NO_SOLUTION],
  ["at the tests' own mirror", `curl -f ${mirror.url}/busy`, {}],
])("wrong work that makes a download fail %s still scores 0", async (_, line, files) => {
  expect((await play(await taskThat(`curl -fs ${mirror.url}`, files), submitting(line))).score).toBe(0);
});

test("wrong work that leaves a process making downloads fail still scores 0", async () => {
  const command = `(while :; do curl -s ${mirror.url}/busy; sleep 0.05; done) > /dev/null 2>&1 &`;
  expect((await play(await taskThat(`sleep 0.2; curl -fs ${mirror.url}`), { command })).score).toBe(0);
});

test("a download that always fails excuses nothing if the solution passes without it", async () => {
  expect((await play(await taskThat(`curl -s ${broken.url}; curl -fs ${mirror.url}`))).score).toBe(0);
});

test("a submission that hangs the tests is the agent's failure, even while their download fails", async () => {
  const task = await taskThat(`curl -fs ${mirror.url}/busy`, NO_SOLUTION, 2);
  expect((await play(task, submitting("sleep 99"))).error).toMatchObject({
    code: "grader_timeout",
    blame: "agent",
  });
});
