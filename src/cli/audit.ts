import { expanded } from "../agent/spec.js";
import type { AuditOptions, TaskAudit } from "../audit/audit.js";
import { ProctorError } from "../errors.js";
import { describeAudit, describeAudits, isClean, resultOf } from "./audit-report.js";
import { withProctor } from "./control-plane.js";
import { type CommonOptions, loadWhatLoads } from "./load-tasks.js";
import { note, print, printJson } from "./output.js";

interface Options extends CommonOptions {
  only?: string[];
  agent?: string;
  model?: string;
  baseUrl?: string;
  maxSteps?: number;
  tries?: number;
}

function auditOptionsOf({ only, agent, model, baseUrl, maxSteps, tries }: Options): AuditOptions {
  const settings = Object.entries({ model, baseUrl, maxSteps }).filter(([, value]) => value !== undefined);
  if (agent === undefined && (settings.length > 0 || tries !== undefined))
    throw new ProctorError("bad_request", "--tries, --model, --base-url and --max-steps need --agent.");
  const named = expanded(agent);
  const chosen = typeof named === "object" ? { ...named, ...Object.fromEntries(settings) } : agent;
  return { only, tries, agent: chosen as AuditOptions["agent"] };
}

function exitCodeOf(results: TaskAudit[]): number {
  if (results.some((result) => "error" in result && result.error.blame === "task")) return 2;
  return results.every((result) => resultOf(result) === "clean") ? 0 : 1;
}

export async function audit(locations: string[], options: Options): Promise<void> {
  const settings = auditOptionsOf(options);
  const { tasks, unloaded } = await loadWhatLoads(locations, options);
  await withProctor(async (proctor, signal) => {
    const [first] = tasks;
    if (first && tasks.length === 1 && unloaded.length === 0) {
      const result = await proctor.audit(first, { ...settings, signal });
      if (options.json) printJson(result);
      else print(describeAudit(result));
      process.exitCode = isClean(result) ? 0 : 1;
      return;
    }
    let done = 0;
    const onAudit = (result: TaskAudit) => {
      if (!signal.aborted) note(`[${++done}/${tasks.length}] ${result.task}: ${resultOf(result)}`);
    };
    const results = [...(await proctor.auditAll(tasks, { ...settings, onAudit, signal })), ...unloaded];
    if (options.json) printJson({ tasks: results });
    else print(describeAudits(results));
    process.exitCode = exitCodeOf(results);
  });
}
