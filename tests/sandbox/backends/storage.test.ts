import { expect, test } from "vitest";
import { asRoot, onEachBackend } from "../../support/backends.js";
import { taskOf } from "../../support/folders.js";

const limited = (more = {}, files = {}) => taskOf({ environment: { storage: "64m" }, ...more }, files);
const OVER = {
  code: "too_large",
  blame: "agent",
  message: expect.stringContaining("64 MiB (environment.storage)"),
};

onEachBackend(({ proctor, play, backend }) => {
  const ways = {
    "one large file": "head -c 100M /dev/zero > /tmp/large",
    "many small files": "mkdir /tmp/many; cd /tmp/many; head -c 100M /dev/zero | split -b 1M",
    // The engine measures only the lengths of files that have names.
    ...(backend === "direct" && {
      "a file that is deleted but open": "exec 3> /tmp/gone; rm /tmp/gone; head -c 100M /dev/zero >&3",
      "empty files": "mkdir /tmp/many; cd /tmp/many; seq 20000 | xargs touch",
      "space that is only reserved": "for n in 1 2 3; do fallocate -l 40M /tmp/$n; done",
    }),
  };
  test.each(Object.entries(ways))(
    "a sandbox that passes its limit with %s ends, and its neighbour goes on",
    async (_, fill) => {
      const task = await limited();
      await using neighbour = await proctor.startSandbox({ task });
      await using sandbox = await proctor.startSandbox({ task });
      await expect(sandbox.exec(`${fill}; sleep 150`)).rejects.toMatchObject(OVER);
      expect(await asRoot(neighbour, "head -c 50M /dev/zero > /tmp/fits && echo fits")).toBe("fits");
      expect((await proctor.gradeSandbox(neighbour)).score).toBe(1);
    },
  );

  test("an agent that is over the limit when it finishes gets no score, however quick it was", async () => {
    const rollout = await play(await limited(), {
      command: "echo 5 > value.txt; head -c 65M /dev/zero > /tmp/large",
    });
    expect(rollout).toMatchObject({ score: null, tries: 1, error: OVER });
  });

  test("what was deleted, what is linked twice and what the image has do not count", async () => {
    const command = `for n in 1 2 3; do head -c 40M /dev/zero > /tmp/a; rm /tmp/a; done
      head -c 40M /dev/zero > /tmp/a; ln /tmp/a /tmp/b; cat seeded > /dev/null; echo 5 > value.txt`;
    expect(
      await play(await limited({}, { "seed/seeded": Buffer.alloc(40 << 20) }), { command }),
    ).toMatchObject({ score: 5 });
  });

  test("a grader is limited too, and gives no score", async () => {
    const command = 'head -c 200M /dev/zero > /tmp/large; sleep 150; echo 1 > "$PROCTOR_RESULT"';
    expect(await play(await limited({ grader: { command } }))).toMatchObject({
      score: null,
      error: { code: "too_large", blame: "grader" },
    });
  });

  test("a service that passes the limit has failed, and is not retried", async () => {
    const command = "python3 -m http.server 8000 & sleep 1; head -c 100M /dev/zero > /tmp/large; wait";
    const environment = { storage: "64m", services: { filler: { image: "proctor/base", command } } };
    const untilGone = "while curl -so /dev/null filler:8000; do sleep 0.2; done";
    expect(await play(await taskOf({ environment }), { command: untilGone })).toMatchObject({
      tries: 1,
      error: { code: "service_failed", message: expect.stringContaining("64 MiB") },
    });
  });

  if (backend !== "direct") return;

  test("one allocation above the limit fails at once", async () => {
    await using sandbox = await proctor.startSandbox({ task: await limited() });
    expect(await asRoot(sandbox, "fallocate -l 65M /tmp/large")).toContain("No space left on device");
    expect(
      await asRoot(sandbox, "fallocate -l 1M /tmp/small && fallocate -p -l 1G /tmp/small && du /tmp/small"),
    ).toMatch(/^0\s/);
  });

  test("folders that nest too deep to be measured end the sandbox", async () => {
    await using sandbox = await proctor.startSandbox({ task: await limited() });
    const nest =
      "import os, time\nos.chdir('/tmp')\nfor n in range(3000): os.mkdir('d'); os.chdir('d')\ntime.sleep(150)";
    await expect(sandbox.exec(["python3", "-c", nest])).rejects.toMatchObject({
      ...OVER,
      message: "The sandbox's folders nest more than 1000 levels deep.",
    });
  });
});
