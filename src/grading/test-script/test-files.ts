import { posix } from "node:path";
import { allBytes } from "../../bytes.js";
import { codeOf } from "../../errors.js";
import type { Image } from "../../image/build-image.js";
import { FilledVolume } from "../../image/filled-volume.js";
import { PRIVATE_MOUNT } from "../../image/private-volume.js";
import { MiB } from "../../limits.js";
import { AS_PACKED } from "../../sandbox/files.js";
import type { SandboxHost } from "../../sandbox/pool.js";
import { ROOT, Sandbox } from "../../sandbox/sandbox.js";
import { PRIVATE } from "../../task/task.js";
import { packTree } from "../../tree/pack-tree.js";
import { contentOf, placedUnder, type Tree } from "../../tree/tree.js";
import { LOGS, TESTS } from "../test-folders.js";
import type { TestScriptPlan } from "./plan.js";
import { SCRIPT } from "./run-script.js";

/** Where a grader's container has the tests. /tests is a copy that the script may write in. */
const PRIVATE_TESTS = `${PRIVATE}/tests`;

/** The shell scripts among the tests, as one text. */
export async function scriptsIn(tests: Tree): Promise<string> {
  const scripts = tests.flatMap((entry) =>
    entry.type === "file" && /\.(ba)?sh$/.test(entry.path) && entry.size <= MiB ? [contentOf(entry)] : [],
  );
  return (await Promise.all(scripts)).join("\n");
}

/** Whether a folder of a sandbox has anything in it. */
async function hasFiles({ files }: Sandbox, folder: string, signal?: AbortSignal): Promise<boolean> {
  try {
    await allBytes(files.pack(folder, { user: ROOT, limits: { files: 0, bytes: 0 }, signal }));
    return false;
  } catch (error) {
    if (!["not_found", "bad_request", "too_large"].includes(codeOf(error) ?? "")) throw error;
    return codeOf(error) === "too_large";
  }
}

/** One step's tests, which go on top of what the image has in /tests. No step can read a later one's. */
export class TestFiles {
  readonly mount: { volume: FilledVolume; path: string };
  readonly #tests: Tree;
  #ofImage: Buffer | undefined;

  constructor(
    private readonly plan: TestScriptPlan,
    private readonly host: SandboxHost,
    private readonly image: Image,
  ) {
    this.#tests = (plan.tests ?? []).map((entry) =>
      entry.path === "test.sh" ? { ...entry, mode: 0o755 } : entry,
    );
    const folder = posix.basename(PRIVATE);
    const tree: Tree = [
      { type: "folder", path: folder, mode: 0o700 },
      ...placedUnder(`${folder}/tests`, this.#tests),
    ];
    this.mount = { volume: new FilledVolume("private", tree), path: PRIVATE_MOUNT };
  }

  /** Readies a grader's container, whose /tests is as the image has it, for the script. */
  async place(sandbox: Sandbox, signal?: AbortSignal): Promise<void> {
    const { files } = sandbox;
    const hasVolume = sandbox.plan.mounts?.includes(this.mount);
    await Promise.all([
      !this.plan.tests
        ? sandbox.exec(["chmod", "+x", SCRIPT], { user: ROOT, cwd: "/", signal })
        : hasVolume
          ? files.asRoot(["merge", TESTS, PRIVATE_TESTS], signal)
          : files.unpack(TESTS, packTree(this.#tests), { user: ROOT, signal }),
      files.asRoot(["renew", LOGS.verifier], signal),
      // The agent may have removed the working folder, which is then for the tests to judge.
      files.unpack(".", packTree([]), { user: ROOT, signal }),
    ]);
  }

  /** Takes whatever the agent or earlier tests have put in /tests out again, and leaves what the image has there. */
  async restore(sandbox: Sandbox, signal?: AbortSignal): Promise<void> {
    const mayBeImages = await hasFiles(sandbox, TESTS, signal);
    await sandbox.files.asRoot(["renew", TESTS], signal);
    if (!mayBeImages) return;
    this.#ofImage ??= await this.#readImage(signal);
    await sandbox.files.unpack(TESTS, this.#ofImage, { owner: AS_PACKED, signal });
  }

  async #readImage(signal?: AbortSignal): Promise<Buffer> {
    const { host, image, plan } = this;
    await using sandbox = await Sandbox.start(host, {
      image,
      role: "grader",
      resources: plan.resources,
      ttl: 0,
      signal,
    });
    const hasAny = await hasFiles(sandbox, TESTS, signal);
    return await allBytes(hasAny ? sandbox.files.pack(TESTS, { user: ROOT, signal }) : packTree([]));
  }
}
