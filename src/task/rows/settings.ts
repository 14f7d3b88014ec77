import { z } from "zod";
import { filled, maybe, or } from "../fields.js";
import { Pattern } from "../pattern.js";

/** The `rows` of task.yaml. A misspelt key would change what is graded, so it is an error. */
export const RowSettings = z.preprocess(
  (value) => (typeof value === "string" ? { file: value } : value),
  z.strictObject({
    file: filled.transform((path) => path.trim().replaceAll("\\", "/")),
    id: maybe(filled),
    files: maybe(filled),
    derive: or(z.record(z.string(), z.strictObject({ from: filled, extract: Pattern })), {}),
  }),
);
export type RowSettings = z.output<typeof RowSettings>;
