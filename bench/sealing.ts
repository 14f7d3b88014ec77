import { table } from "../src/format.js";
import { onProctor, secondsFor } from "./harbor.js";
import { verdict } from "./verdict.js";

const MOST = 1.2;
const MODES = ["snapshot", "sealed"];
const TURNS = 5;
const [SHORT, LONG] = [16, 416];

/** The time of a short Harbor rollout when it is sealed, and when it is graded on a snapshot. The two take turns. */
export async function benchSealing(): Promise<boolean> {
  const contenders = MODES.map((mode) => ({ mode, run: onProctor(`grader.mode=${mode}`), seconds: 0 }));
  // This builds the image, and calibrates the task.
  for (const { run } of contenders) await secondsFor(run, 1);
  for (let turn = 0; turn < TURNS; turn++)
    for (const contender of contenders)
      contender.seconds += (await secondsFor(contender.run, LONG)) - (await secondsFor(contender.run, SHORT));

  const [unsealed = 0, sealed = 0] = contenders.map(
    ({ seconds }) => (1000 * seconds) / (TURNS * (LONG - SHORT)),
  );
  console.log(
    table([
      ["grader.mode", "Milliseconds for a rollout", "Ratio"],
      ["snapshot", unsealed.toFixed(1)],
      ["sealed", sealed.toFixed(1), (sealed / unsealed).toFixed(2)],
    ]),
  );
  return verdict(sealed / unsealed < MOST, `under ${MOST}`);
}
