import type { Pins } from "../image/build-image.js";
import type { Trace } from "../store/trace.js";

/**
 * A run's choices of images, kept as events so that they hold for every worker and after a resume. A subject's
 * events are stored in order, so all who propose a value read the same first one.
 */
export function imagePinsOf(trace: Trace, run: string): Pins {
  // No run's id has a space. A subject for each key spares reading the run's other events.
  const subjectOf = (key: string) => `${run} ${key}`;
  const find = async (key: string) =>
    (await trace.of(subjectOf(key), { limit: 1 }))[0]?.data.value as string | undefined;
  return {
    find,
    async propose(key, value) {
      trace.add(subjectOf(key), "image.proposed", { value });
      return (await find(key)) ?? value;
    },
  };
}
