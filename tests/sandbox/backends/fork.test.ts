import { expect, test } from "vitest";
import { LIMITS, type Sandbox } from "../../../src/index.js";
import { asRoot, onEachBackend } from "../../support/backends.js";
import { taskOf } from "../../support/folders.js";
import { imageOf } from "../../support/images.js";

const said = async (sandbox: Sandbox, command: string) => (await sandbox.exec(command)).stdout.trim();

onEachBackend(({ proctor, docker, backend }) => {
  const snapshots = async () =>
    (await docker.listImages({ all: true, filters: { label: ["proctor.snapshot"] } })).filter(({ Labels }) =>
      Labels["proctor.owner"].endsWith(`/${process.pid}`),
    );

  test("forks have their parent's files and no process, go their own ways, and leave no snapshot", async () => {
    const parent = await proctor.startSandbox({ image: "proctor/base" });
    await parent.exec("echo root > ~/line; setsid sleep 600 > /dev/null 2>&1 &");
    const [left, right] = await proctor.sandboxes.fork(parent, { count: 2 });
    await Promise.all([left.exec("echo left >> ~/line"), parent.exec("echo later >> ~/line")]);
    const [grandchild] = await proctor.sandboxes.fork(left);
    expect(await Promise.all([parent, right].map((each) => said(each, "pgrep -c sleep")))).toEqual([
      "1",
      "0",
    ]);

    await Promise.all([parent.close(), left.close()]);
    expect(await said(right, "cat ~/line; whoami; pwd")).toBe("root\nagent\n/workspace");
    expect(await said(grandchild, "cat ~/line")).toBe("root\nleft");
    expect(await snapshots()).toHaveLength(backend === "engine" ? 2 : 0);
    await Promise.all([right.close(), grandchild.close()]);
    expect(await snapshots()).toEqual([]);
  });

  test.each([false, true])("a fork is graded like its parent (reuse: %s)", async (reuse) => {
    await using parent = await proctor.startSandbox({ task: await taskOf(), reuse });
    // Neither the size nor the time tells this change, and it is older than the fork.
    await parent.exec("cp -p value.txt /tmp/old; echo 7 > value.txt; touch -r /tmp/old value.txt; sleep 1.2");
    const [same, changed] = await proctor.sandboxes.fork(parent, { count: 2 });
    await changed.exec("echo 9 > value.txt");
    const attempts = await Promise.all([parent, same, changed].map((each) => proctor.gradeSandbox(each)));
    expect(attempts.map(({ score }) => score)).toEqual([7, 7, 9]);
    expect(await said(same, "cat /tmp/old; git log --format=%s")).toBe("1\nSeed");
    expect(proctor.findSandbox(same.id).prompt).toBe("Raise the value.");
    await Promise.all([same.close(), changed.close()]);
  });

  test("a fork has the folders that some runtimes keep in memory", async () => {
    await using parent = await proctor.startSandbox({ image: "proctor/base" });
    await asRoot(parent, "echo kept | tee /tmp/file /var/tmp/file /run/file");
    await using fork = (await proctor.sandboxes.fork(parent))[0];
    expect(await said(fork, "cat /tmp/file /var/tmp/file /run/file; stat -c %a /tmp")).toBe(
      "kept\nkept\nkept\n1777",
    );
  });

  test("an image's volumes are forked too", async () => {
    const image = await imageOf(proctor, [
      "RUN mkdir ~/data && touch ~/data/gone",
      "VOLUME /home/agent/data",
    ]);
    await using parent = await proctor.startSandbox({ image });
    await parent.exec("cd ~/data; rm gone; echo kept > new");
    await using fork = (await proctor.sandboxes.fork(parent))[0];
    expect(await said(fork, "cd ~/data; stat -c '%n %U' *; cat new")).toBe("new agent\nkept");
  });

  test("a fork that is over a limit says which", async () => {
    await using parent = await proctor.startSandbox({
      task: await taskOf({ environment: { storage: "64m" } }),
    });
    await expect(proctor.sandboxes.fork(parent, { count: LIMITS.forks + 1 })).rejects.toThrow(
      "count must be at most 256",
    );
    await parent.exec("truncate -s 1T /tmp/sparse");
    await expect(proctor.sandboxes.fork(parent)).rejects.toThrow("64 MiB (environment.storage)");
  });
});
