import { beats } from "../task/task.js";
import { withProctor } from "./control-plane.js";
import { type CommonOptions, loadAndWarn } from "./load-tasks.js";
import { describeGrade, exitCodeOf, note, print, printJson } from "./output.js";

export async function validate(location: string, options: CommonOptions): Promise<void> {
  const task = await loadAndWarn(location, options);
  await withProctor(async (proctor, signal) => {
    const { seed, solution } = await proctor.validate(task, { signal });
    if (options.json) printJson({ seed, solution });
    else
      print(
        [describeGrade("Seed", seed), ...(solution ? [describeGrade("Solution", solution)] : [])].join("\n"),
      );

    const { direction } = task.config.grader;
    const score = solution?.score ?? null;
    const isNoBetter = seed.score !== null && score !== null && !beats(direction, score, seed.score);
    if (isNoBetter) note(`warning: the solution does not beat the seed (grader.direction is ${direction}).`);
    // A script's status alone proves nothing, but one that fails and also gains nothing is broken.
    process.exitCode = solution?.warning && isNoBetter ? 2 : exitCodeOf([seed, solution]);
  });
}
