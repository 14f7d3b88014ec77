import { existsSync } from "node:fs";
import { join } from "node:path";
import { buildContext, readContext } from "../dispatch/build-context.js";
import { isImageName } from "../engine/image-name.js";
import { TASK_FILES } from "../formats/dataset.js";
import type { Builder } from "../image/build-image.js";
import type { Task } from "../task/task.js";
import { type CommonOptions, loadAndWarn } from "./load-tasks.js";

const hasDockerfile = (folder: string) => existsSync(join(folder, "Dockerfile"));

/** Builds a folder that has a Dockerfile. Anything else is taken for an image's name. */
export async function imageFrom(builder: Builder, source: string): Promise<string> {
  const isFolder = hasDockerfile(source) || /^[./]/.test(source);
  return isFolder ? (await buildContext(builder, await readContext(source), {})).name : source;
}

/** Loads the task that an argument names. It returns undefined for an image, and for a folder that has only a Dockerfile. */
export async function taskFrom(source: string, options: CommonOptions): Promise<Task | undefined> {
  const isTask = TASK_FILES.some((name) => existsSync(join(source, name)));
  const isImage = existsSync(source) ? !isTask && hasDockerfile(source) : isImageName(source);
  return isImage ? undefined : loadAndWarn(source, options);
}
