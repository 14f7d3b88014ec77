import { allBytes } from "../bytes.js";
import { codeOf, messageOf, ProctorError } from "../errors.js";
import { formatBytes, LIMITS } from "../limits.js";
import { type AppletHost, ROOT, runApplet } from "./applet.js";
import { chunksOf, upTo } from "./files.js";

/**
 * What a backend's snapshot loses of one folder, as the guest recorded it (images/guest/record_format.go).
 * It is hostile input, so only the guest of the new sandbox reads it.
 */
export interface FileRecord {
  folder: string;
  content: Buffer;
}

/** The runtime makes a container's mount points shortly before its guest starts, and those count as changes. */
const START_MARGIN_MS = 60_000;

/**
 * Records all of a mounted folder. With `changedSince`, which is a time on the guest's clock, it records only what
 * a commit loses of the entries that have changed.
 */
export async function recordFolder(
  sandbox: AppletHost & { failure: unknown },
  folder: string,
  { changedSince, signal }: { changedSince?: number; signal?: AbortSignal },
): Promise<FileRecord> {
  const since = changedSince === undefined ? [] : [String(changedSince - START_MARGIN_MS)];
  for (let triesLeft = 2; ; triesLeft--) {
    try {
      const output = runApplet(sandbox, ["record", folder, ...since], { user: ROOT, signal });
      return { folder, content: await allBytes(upTo(LIMITS.fileRecord, output, folder)) };
    } catch (error) {
      if (codeOf(error) === "too_large" && !sandbox.failure) {
        const what = since.length > 0 ? "The metadata of the sandbox's changed files" : folder;
        const message = `${what} is over a snapshot's limit of ${formatBytes(LIMITS.fileRecord)}.`;
        throw new ProctorError("too_large", message, { blame: "agent" });
      }
      if (codeOf(error) !== "conflict") throw error;
      if (triesLeft > 0) continue;
      if (changedSince === undefined) throw error;
      // Metadata can always be read, unless the agent's processes have left the guest no memory or no process.
      throw new ProctorError("bad_submission", `The sandbox's files cannot be read: ${messageOf(error)}`);
    }
  }
}

/** Applies a record in a sandbox that has run nothing yet. `keepsNetwork` leaves /etc/hosts and its like as they are. */
export async function replayFolder(
  sandbox: AppletHost,
  { folder, content }: FileRecord,
  { keepsNetwork, signal }: { keepsNetwork?: boolean; signal?: AbortSignal },
): Promise<void> {
  const args = ["replay", folder, ...(keepsNetwork ? ["--keep-network"] : [])];
  try {
    await allBytes(runApplet(sandbox, args, { user: ROOT, signal, input: chunksOf(content) }));
  } catch (error) {
    if (codeOf(error) !== "bad_request") throw error;
    throw new ProctorError("bad_submission", `The snapshot of ${folder} cannot be used: ${messageOf(error)}`);
  }
}
