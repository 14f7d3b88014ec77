import { resolve } from "node:path";
import { pipeline } from "node:stream/promises";
import { codeOf } from "../errors.js";
import { type Format, jsonLine, linesOf, recordsOf } from "../export/formats.js";
import { type ExportOptions, openExport, type RunExport } from "../export/run-export.js";
import { saveExport } from "../export/save.js";
import { note, printable, printJson } from "./output.js";
import { withStore } from "./stored.js";

interface Options extends ExportOptions {
  format: Format;
  output?: string;
  json?: boolean;
}

async function* asOneValue(run: RunExport, format: Format): AsyncGenerator<string> {
  yield '{"items": [\n';
  let comma = "";
  for await (const record of recordsOf(run, format)) {
    yield comma + jsonLine(record);
    comma = ",";
  }
  yield "]}\n";
}

async function toStdout(lines: AsyncIterable<string>): Promise<void> {
  async function* shown() {
    for await (const line of lines) yield process.stdout.isTTY ? printable(line) : line;
  }
  await pipeline(shown, process.stdout, { end: false }).catch((error) => {
    // A reader that has seen enough is no error, but a full disk is.
    if (codeOf(error) !== "EPIPE") throw error;
  });
}

export function exportRun(id: string, { format, output, json, agentFailures }: Options): Promise<void> {
  return withStore(async (store) => {
    const run = await openExport(store, id, { agentFailures });
    const { rollouts, unfinished } = run;
    if (unfinished > 0) note(`warning: left out ${unfinished} of the run's rollouts, which have not ended.`);
    const warnOfOmissions = () => {
      for (const [reason, count] of run.omitted)
        note(`warning: left out ${count} ${count === 1 ? "reply" : "replies"}, because ${reason}.`);
    };
    if (output === undefined || output === "-")
      return toStdout((json ? asOneValue : linesOf)(run, format)).then(warnOfOmissions);

    const interrupt = new AbortController();
    for (const name of ["SIGINT", "SIGTERM", "SIGHUP"]) process.once(name, () => interrupt.abort());
    await saveExport(run, format, output, interrupt.signal);
    warnOfOmissions();
    if (json) printJson({ run: run.run, format, output: resolve(output), rollouts, unfinished });
    else {
      const whole = `${rollouts} ${rollouts === 1 ? "rollout" : "rollouts"}`;
      note(`Wrote ${run.omitted.size > 0 ? `the other replies of ${whole}` : whole} to ${output}.`);
    }
  });
}
