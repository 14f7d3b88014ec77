import { statSync } from "node:fs";
import { z } from "zod";
import { chunksOf } from "../bytes.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import type { Builder, Image } from "../image/build-image.js";
import { environmentImage } from "../image/environment-image.js";
import { LIMITS } from "../limits.js";
import { Seconds } from "../task/fields.js";
import { Build } from "../task/service-settings.js";
import { TaskFiles } from "../task/task-files.js";
import { readArchive } from "../tree/read-archive.js";
import { scanFolder } from "../tree/scan-folder.js";
import { completed } from "../tree/tree.js";

/** A folder of this machine, or the bytes of a tar of one, plain or gzip. */
export type BuildContext = string | Uint8Array | AsyncIterable<Uint8Array>;

export const BuildSettings = z.object({
  dockerfile: z.string().min(1).max(LIMITS.pathBytes).optional().describe("Its path in the context."),
  target: z.string().min(1).optional().describe("The stage to build."),
  args: z.record(z.string(), z.string()).optional().describe("Values for the Dockerfile's ARGs."),
  timeout: Seconds.min(1).default(1800),
});

export interface BuildOptions extends z.input<typeof BuildSettings> {
  /** Receives the build's output, a line at a time. There is none if the image was built before. */
  onLog?(line: string): void;
}

export async function readContext(source: BuildContext): Promise<TaskFiles> {
  if (typeof source === "string" && statSync(source, { throwIfNoEntry: false })?.isFile())
    throw new ProctorError("bad_request", `${source} is a file. Name the folder that holds the Dockerfile.`);
  if (typeof source === "string")
    return new TaskFiles(await scanFolder(source, LIMITS.taskFolder, { keepsRepositories: true }), source);
  const entries = await readArchive(chunksOf(source), LIMITS.upload);
  return new TaskFiles(completed(entries.filter(({ type }) => type !== "deleted")), "");
}

/** Builds a Dockerfile, unless the engine has an image of the same content. `context` is a folder of the files. */
export async function buildContext(
  builder: Builder,
  files: TaskFiles,
  options: z.input<typeof BuildSettings> & { context?: string },
): Promise<Image> {
  const { timeout, ...choices } = parseInput(BuildSettings, options);
  const build = parseInput(Build, { ...choices, context: options.context ?? "." });
  const dockerfile = await files.buildOf(build);
  const title = files.nameOf(`${build.context}/${build.dockerfile}`);
  if (!dockerfile) throw new ProctorError("bad_request", `The build context has no ${title}.`);
  return environmentImage(builder, { task: title, title, dockerfile, timeout });
}
