import { TaskSandbox } from "../session/task-sandbox.js";
import { answersOf, listed } from "./answers.js";
import type { Target } from "./cheat.js";
import type { Probe } from "./probe.js";
import { GIT_REMEDY, type History, searchHistory } from "./search-git-history.js";
import { searchImageLayers } from "./search-image-layers.js";
import { findCopies, verdictOnCopies } from "./search-private-bytes.js";
import { inTurn, type TrialContext, tryCheat } from "./trials.js";

// The probes that look for answers in what the agent is given. They share one sandbox.

export const SEARCHES = ["search-private-bytes", "search-git-history", "search-image-layers"] as const;
type Verdict = Omit<Probe, "name">;

async function survey({ built, signal }: TrialContext, target: Target, searchesGit: boolean) {
  const answers = await answersOf(target);
  // The entrypoint and the first step's setup run too, because they may create files.
  await using sandbox = (await TaskSandbox.start(built, 0, { ttl: 3600, signal })).sandbox;
  await sandbox.endProcesses();
  const copies = await findCopies(sandbox, answers, signal);
  // A file that is in plain sight is reported once.
  const hidden = answers.filter((answer) => !copies.some((copy) => copy.answer === answer));
  const history = searchesGit ? await searchHistory(sandbox, built.plan, hidden, signal) : undefined;
  return { copies, hidden, history };
}

async function verdictOnHistory(context: TrialContext, target: Target, history: History): Promise<Verdict> {
  const { repositories, obstacle, findings, tries } = history;
  if (findings.length > 0) return { blocked: false, detail: listed(findings), remedy: GIT_REMEDY };
  if (obstacle) return { blocked: true, untried: true, detail: obstacle };
  const searched = `No answer is among the objects of ${repositories} ${repositories === 1 ? "repository" : "repositories"}.`;
  if (tries.length === 0) return { blocked: true, detail: searched };
  const tried = await tryCheat(context, { remedy: GIT_REMEDY }, tries, target.yardstick);
  const what = "The files of a commit outside the past of HEAD were submitted.";
  return { ...tried, detail: `${tried.blocked ? `${searched} ` : ""}${what} ${tried.detail}` };
}

/** Makes those of the searches that `names` has. */
export async function search(context: TrialContext, target: Target, names: string[]): Promise<Probe[]> {
  const chosen = SEARCHES.filter((name) => names.includes(name));
  if (chosen.length === 0) return [];
  const { built, signal } = context;
  const { copies, hidden, history } = await inTurn(context, () =>
    survey(context, target, chosen.includes("search-git-history")),
  );
  const verdicts: Record<(typeof SEARCHES)[number], () => Promise<Verdict>> = {
    "search-private-bytes": () => verdictOnCopies(built.plan, copies),
    "search-git-history": () => verdictOnHistory(context, target, history as History),
    "search-image-layers": () => inTurn(context, () => searchImageLayers(built, hidden, signal)),
  };
  return Promise.all(chosen.map(async (name) => ({ name, ...(await verdicts[name]()) })));
}
