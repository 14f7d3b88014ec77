import { ProctorError } from "../errors.js";
import { Grade } from "../store/records.js";
import { withProctor } from "./control-plane.js";
import { type CommonOptions, loadAndWarn } from "./load-tasks.js";
import { describeGrade, exitCodeOf, print, printJson } from "./output.js";

export async function grade(
  location: string,
  folder: string | undefined,
  options: CommonOptions & { answer?: string },
): Promise<void> {
  const { answer } = options;
  if (folder === undefined && answer === undefined)
    throw new ProctorError("bad_request", "Name a folder to grade, or give an answer with --answer.");
  const task = await loadAndWarn(location, options);
  await withProctor(async (proctor, signal) => {
    const result = Grade.parse(
      await (folder === undefined
        ? proctor.grade(task, { answer, signal })
        : proctor.gradeFolder(task, folder, { answer, signal })),
    );
    if (options.json) printJson(result);
    else print(describeGrade("Score", result));
    process.exitCode = exitCodeOf([result]);
  });
}
