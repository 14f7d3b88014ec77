import { existsSync } from "node:fs";
import { join } from "node:path";
import { thisHost } from "../engine/host.js";
import { ProctorError } from "../errors.js";
import { attemptTable, diffOf, logNamesOf, logOf, statusText } from "../rollout/attempt-text.js";
import { dataFolder } from "../store/database.js";
import { Store } from "../store/store.js";
import { STORE_FILE } from "../task/scan-folder.js";
import { describeGrade, print, printJson } from "./output.js";

interface ListOptions {
  json?: boolean;
  limit?: number;
  all?: boolean;
}

/** These commands need no engine, and make no store. */
async function withStore(read: (store: Store) => Promise<void>): Promise<void> {
  const folder = dataFolder(thisHost());
  if (!existsSync(join(folder, STORE_FILE))) {
    throw new ProctorError(
      "not_found",
      `There is no store in ${folder}. Go to the folder of the run, or set PROCTOR_DATA.`,
    );
  }
  const store = await Store.open(folder);
  await read(store).finally(() => store.close());
}

const scopeOf = async (store: Store, run: string | undefined, all?: boolean) =>
  all && !run ? {} : { run: await store.findRun(run) };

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
