import { formatBytes } from "../limits.js";
import { withProctor } from "./control-plane.js";
import { print, printJson } from "./output.js";

export function gc({
  json,
  dryRun,
  olderThan,
}: {
  json?: boolean;
  dryRun?: boolean;
  olderThan?: number;
}): Promise<void> {
  return withProctor(async (proctor) => {
    const collected = await proctor.gc({ dryRun, olderThan });
    const { images, volumes, submissions } = collected;
    const counts = `${images.length} images, ${volumes.length} volumes and ${submissions.count} stored submissions (${formatBytes(submissions.bytes)})`;
    if (json) printJson(collected);
    else print([...images, ...volumes, `${dryRun ? "Would remove" : "Removed"} ${counts}.`].join("\n"));
  });
}
