import { type CommonOptions, loadAndWarn, withProctor } from "./control-plane.js";
import { describeGrade, note, print, printJson } from "./output.js";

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
    if (seed.score !== null && typeof solution?.score === "number") {
      const gain = (solution.score - seed.score) * (direction === "maximize" ? 1 : -1);
      if (gain <= 0) note(`warning: the solution does not beat the seed (grader.direction is ${direction}).`);
    }
    process.exitCode = seed.error || solution?.error ? 1 : 0;
  });
}
