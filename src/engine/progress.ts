import { createInterface } from "node:readline";
import protobuf from "protobufjs/light.js";
import type { Log } from "./host-program.js";

// The fields that Proctor reads of BuildKit's StatusResponse. dockerode's own decoder leaves
// a step's output in base64 and does not say which step printed it.
const Status = protobuf.Root.fromJSON({
  nested: {
    Status: {
      fields: {
        steps: { id: 1, type: "Step", rule: "repeated" },
        logs: { id: 3, type: "Text", rule: "repeated" },
      },
    },
    Step: {
      fields: {
        digest: { id: 1, type: "string" },
        name: { id: 3, type: "string" },
        started: { id: 5, type: "bytes" },
        error: { id: 7, type: "string" },
      },
    },
    Text: { fields: { step: { id: 1, type: "string" }, text: { id: 4, type: "bytes" } } },
  },
}).lookupType("Status");

interface Status {
  steps: { digest: string; name: string; started: Uint8Array; error: string }[];
  logs: { step: string; text: Uint8Array }[];
}

interface ProgressRecord {
  id?: string;
  aux?: unknown;
  stream?: string;
  status?: string;
  progressDetail?: { current?: number };
  errorDetail?: { message?: string };
  /** Podman gives some errors in this older field alone. */
  error?: string;
}

export interface ProgressFailure {
  error: string;
  /** The step that failed, and the end of what it printed. */
  step: string;
  output: string;
}

const TAIL_CHARACTERS = 4000;
const STEP_NUMBER = /^\[[^\]]*\d+\/\d+\] /;
const PODMAN_STEP = /^(?:\[\d+\/\d+\] )?STEP \d+(?:\/\d+)?: (.*)/s;
const PODMAN_NOTE = /^(--> |(\[\d+\/\d+\] )?COMMIT |Successfully (tagged|built) |[0-9a-f]{64}\n)/;

/** One step's output: passed on in whole lines, with its end kept for an error. */
class StepOutput {
  tail = "";
  #partial = "";

  constructor(
    readonly name: string,
    private readonly log: Log,
  ) {}

  add(text: string): void {
    this.tail = (this.tail + text).slice(-TAIL_CHARACTERS);
    const lines = (this.#partial + text).split(/[\r\n]/);
    this.#partial = (lines.pop() ?? "").slice(-TAIL_CHARACTERS);
    for (const line of lines) if (line.trim()) this.log(`    ${line}`);
  }
}

/**
 * Follows a build, pull or import to its end. A failure arrives as a record in a 200 response.
 * `describe` words an instruction for the log, or hides it.
 */
export async function followProgress(
  stream: NodeJS.ReadableStream,
  log: Log,
  describe: (instruction: string) => string | undefined = (instruction) => instruction,
): Promise<ProgressFailure | undefined> {
  const unnamed = new StepOutput("", log);
  const steps = new Map<string, StepOutput>();
  const begin = (key: string, name: string | undefined) => {
    const step = new StepOutput(name ?? "", log);
    steps.set(key, step);
    if (name) log(`  ${name.replace(/\s+/g, " ").replace(/(?<=^.{100}).{4,}/, "...")}`);
    return step;
  };
  let current = unnamed;
  let failed: string | undefined;
  let error: string | undefined;

  for await (const line of createInterface({ input: stream })) {
    const record: ProgressRecord = line.trim() ? JSON.parse(line) : {};
    error ??= record.errorDetail?.message ?? record.error;
    // Podman names each step in the build's own output.
    const instruction = PODMAN_STEP.exec(record.stream ?? "")?.[1]?.trimEnd();
    if (instruction) current = begin(`${steps.size}`, describe(instruction));
    else if (record.stream && !PODMAN_NOTE.test(record.stream)) current.add(record.stream);
    if (record.status && !record.progressDetail?.current)
      log([record.id, record.status].filter(Boolean).join(": "));
    if (record.id !== "moby.buildkit.trace") continue;

    const status = Status.decode(Buffer.from(String(record.aux), "base64")) as unknown as Status;
    for (const step of status.steps) {
      if (step.error && !step.error.includes("context canceled")) failed ??= step.digest;
      if (step.started.length === 0 || steps.has(step.digest)) continue;
      const name = STEP_NUMBER.test(step.name) ? describe(step.name.replace(STEP_NUMBER, "")) : undefined;
      begin(step.digest, name);
    }
    for (const { step, text } of status.logs) (steps.get(step) ?? unnamed).add(Buffer.from(text).toString());
  }

  const { name, tail } = steps.get(failed ?? "") ?? current;
  for (const step of steps.values()) step.add("\n");
  return error === undefined ? undefined : { error, step: name, output: tail.trimEnd() };
}
