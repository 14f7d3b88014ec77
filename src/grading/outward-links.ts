import { z } from "zod";
import { allBytes } from "../bytes.js";
import { BASELINE } from "../image/agent-image.js";
import { GRADER_LAYER, SUBMISSION_USER } from "../image/grader-image.js";
import { PRIVATE_MOUNT } from "../image/private-volume.js";
import { LIMITS } from "../limits.js";
import { runApplet } from "../sandbox/applet.js";
import { chunksOf } from "../sandbox/files.js";
import { ROOT, type Sandbox } from "../sandbox/sandbox.js";
import { WORKSPACE } from "../task/task.js";

/** A link of a submission that may lead out of the worktree. */
export interface OutwardLink {
  path: string;
  /** An absolute path. Without it, the link is in place already, and may lead out through a link that the image has. */
  target?: string;
}

/** Nothing in these folders is a public file of the image, whatever its mode. */
const CLOSED = [WORKSPACE, PRIVATE_MOUNT, GRADER_LAYER, "/proc", "/sys", "/dev"];

export interface RestoreOptions {
  /**
   * Without this, each link becomes a copy of its file. The grader is root, so if it wrote a program's output to a real
   * link, the submission could replace any program of the image.
   */
  asLinks: boolean;
  /** Whether `grader.setup` may have added files that the agent's image does not have. */
  hasOwnFiles: boolean;
  signal?: AbortSignal;
}

/** Restores the links that lead to a file of the image that anyone may read. Returns the paths of those it refused. */
export async function restoreOutwardLinks(
  sandbox: Sandbox,
  links: readonly OutwardLink[],
  { asLinks, hasOwnFiles, signal }: RestoreOptions,
): Promise<string[]> {
  if (links.length === 0) return [];
  const request = {
    ...{ folder: WORKSPACE, owner: SUBMISSION_USER, links, asLinks, closed: CLOSED },
    // The baseline is the last file to be written to the agent's image.
    before: hasOwnFiles ? BASELINE : undefined,
    maxBytes: LIMITS.submission.bytes,
  };
  const input = chunksOf(JSON.stringify(request));
  const printed = await allBytes(runApplet(sandbox, ["relink"], { user: ROOT, input, signal }));
  const refused = new Set(z.array(z.int()).parse(JSON.parse(printed.toString())));
  return links.filter((_, index) => refused.has(index)).map(({ path }) => path);
}
