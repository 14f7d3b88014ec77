import { attemptTable, diffOf, logNamesOf, logOf, statusText } from "../rollout/attempt-text.js";
import type { Store } from "../store/store.js";
import { describeGrade, print, printJson } from "./output.js";
import { withStore } from "./stored.js";

interface ListOptions {
  json?: boolean;
  limit?: number;
  all?: boolean;
}

const scopeOf = async (store: Store, run: string | undefined, all?: boolean) =>
  all && !run ? {} : { run: (await store.runs.find(run)).id };

export function log(run: string | undefined, { json, limit, all }: ListOptions): Promise<void> {
  return withStore(async (store) => {
    const page = await store.attempts.list(await scopeOf(store, run, all), { limit });
    if (json) printJson(page);
    else print(`${attemptTable(page.items)}${page.next ? "\nThere are more: raise --limit." : ""}`);
  });
}

export function leaderboard(run: string | undefined, { json, limit, all }: ListOptions): Promise<void> {
  return withStore(async (store) => {
    const items = await store.attempts.leaderboard(await scopeOf(store, run, all), limit);
    if (json) printJson({ items });
    else print(attemptTable(items));
  });
}

export function show(id: string, options: { json?: boolean; log?: string }): Promise<void> {
  return withStore(async (store) => {
    const attempt = await store.attempts.find(id);
    if (options.log) {
      const text = String(await logOf(store, attempt, options.log));
      return options.json ? printJson({ text }) : print(text);
    }
    const [diff, logNames] = [await diffOf(store, attempt), await logNamesOf(store, attempt)];
    if (options.json) return printJson({ ...attempt, diff, logNames });
    const parts = [
      `${attempt.id} of ${attempt.task}, by ${attempt.agent} at ${attempt.createdAt}: ${statusText(attempt)}`,
      attempt.message,
      describeGrade("Score", attempt),
      logNames.length > 0 && `Logs (--log NAME): ${logNames.join(", ")}`,
      diff.trimEnd(),
    ];
    print(parts.filter(Boolean).join("\n\n"));
  });
}
