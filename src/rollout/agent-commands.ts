import { posix } from "node:path";
import { Command, CommanderError } from "commander";
import { z } from "zod";
import { readAnswer } from "../agent/command-agent.js";
import type { Log } from "../engine/host-program.js";
import { ProctorError } from "../errors.js";
import { parseInput } from "../explain-issue.js";
import { LIMITS } from "../limits.js";
import { answerCalls } from "../sandbox/calls.js";
import type { Session } from "../session/session.js";
import type { Attempt } from "../store/records.js";
import type { Store } from "../store/store.js";
import type { Instance } from "../tools/instance.js";
import { textOf } from "../tools/tool.js";
import { packTree } from "../tree/pack-tree.js";
import { readArchive } from "../tree/read-archive.js";
import { LEFT_OUT } from "../tree/scan-folder.js";
import { fileOf } from "../tree/tree.js";
import { wholeNumber } from "../whole-number.js";
import { agentViewOf, describeToAgent } from "./agent-view.js";
import { attemptTable, diffOf, logNamesOf, logOf, shortId } from "./attempt-text.js";
import { MAIN_FILE, SharedItems } from "./sharing.js";
import { traceCall } from "./trace-call.js";
import { commitWorktree, replaceWorktree } from "./worktree.js";

/** The socket that images/guest/calls.go connects to. */
const SOCKET = "@proctor";
const Request = z.object({ args: z.array(z.string()).max(100), cwd: z.string() });
const Message = z.object({ message: z.string().trim().min(1).max(10_000) });

/** One use of `proctor` inside a sandbox. */
interface Call {
  session: Session;
  store: Store;
  signal: AbortSignal;
  cwd: string;
  print(text: string, json?: unknown): void;
}

function addAttemptCommands(program: Command, call: Call): void {
  const { session, store, signal, print } = call;
  const { sandbox } = session;
  const hasWorktree = session.plan.sandbox?.worktree !== undefined;
  const scope = { team: session.team.id };
  const mayReadLogs = !session.step.hidesOutput;
  const show = async (attempt: Attempt) => {
    const view = agentViewOf(attempt);
    print(describeToAgent(view, mayReadLogs ? await logNamesOf(store, attempt) : []), view);
  };
  const list = (attempts: Attempt[]) => print(attemptTable(attempts), { items: attempts.map(agentViewOf) });
  const limited = (command: Command) =>
    command.option("-n, --limit <n>", "how many (default: 20)", wholeNumber(1, 1000));

  program
    .command("eval")
    .description("Commit the worktree, and have it graded.")
    .requiredOption("-m, --message <text>", "what you changed")
    .option("--tune", "a cheaper grading, if the task has one; its score is left off the leaderboard")
    .action(async (options) => {
      const { message } = parseInput(Message, options);
      const collect = async () => ({
        answer: await readAnswer(sandbox, signal),
        ...(await session.capture({ isForAgent: true, signal })),
      });
      const prepare = async () => {
        const commit = hasWorktree ? await commitWorktree(sandbox, message) : undefined;
        return { collect, message, commit, tune: options.tune, signal };
      };
      await show(await session.submitForAgent(prepare));
    });
  limited(program.command("log").description("List the team's attempts, newest first.")).action(
    async ({ limit }) => list((await store.attempts.list(scope, { limit })).items),
  );
  limited(program.command("leaderboard").description("List the team's best attempts.")).action(
    async ({ limit }) => list(await store.attempts.leaderboard(scope, limit)),
  );
  program
    .command("show <attempt>")
    .description("Show an attempt.")
    .option("--diff", "show its changes to the seed")
    .option("--log <name>", "show one of its eval logs")
    .action(async (id, { diff, log }) => {
      const attempt = await store.attempts.find(id, scope);
      if (log)
        print(String(await logOf(store, mayReadLogs ? attempt : { ...attempt, logs: undefined }, log)));
      else if (diff) print(await diffOf(store, attempt));
      else await show(attempt);
    });
  program
    .command("diff <attempt>")
    .description("Show an attempt's changes to the seed.")
    .action(async (id) => print(await diffOf(store, await store.attempts.find(id, scope))));
  program
    .command("checkout <attempt>")
    .description("Make the worktree that of an attempt. Your own work is committed first.")
    .action(async (id) => {
      const attempt = await store.attempts.find(id, scope);
      if (!hasWorktree) throw new ProctorError("bad_request", "This task has no worktree to check out into.");
      if (!attempt.submission) throw new ProctorError("not_found", "That attempt has no files.");
      await replaceWorktree(
        sandbox,
        await store.trees.get(attempt.submission),
        `Check out attempt ${shortId(attempt)}`,
      );
      print(`The worktree is now that of ${shortId(attempt)}, by ${attempt.agent}.`);
    });
}

function addSharingCommands(program: Command, { session, store, cwd, print }: Call): void {
  const { sandbox } = session;
  const limits = LIMITS.sharedItem;
  const addGroup = (kind: "note" | "skill") => {
    const items = new SharedItems(store, session, kind);
    const group = program.command(`${kind}s`).description(`List, read and share ${kind}s.`);
    group
      .command("list", { isDefault: true })
      .action(async () => print(await items.describe(), { items: await items.list() }));
    group.command("show <name>").action(async (name) => print(await items.text(name)));
    return { items, group };
  };

  const notes = addGroup("note");
  notes.group
    .command("add <name>")
    .option("-m, --message <text>", "the note")
    .option("--file <path>", "a file that holds the note")
    .action(async (name, { message, file }) => {
      if (!message === !file)
        throw new ProctorError("bad_request", "Give the note with either -m or --file.");
      const text = message ?? (await sandbox.files.read(posix.resolve(cwd, file), { limit: limits.bytes }));
      await notes.items.add(name, [fileOf(MAIN_FILE.note, text)]);
      print(`Shared the note ${name}.`);
    });

  const skills = addGroup("skill");
  skills.group
    .command("add <folder>")
    .description("Share a folder that has a SKILL.md, under the folder's name.")
    .action(async (folder) => {
      const path = posix.resolve(cwd, folder);
      const files = await readArchive(sandbox.files.pack(path, { limits, skip: LEFT_OUT }), limits);
      await skills.items.add(
        posix.basename(path),
        files.filter(({ type }) => type !== "link"),
      );
      print(`Shared the skill ${posix.basename(path)}.`);
    });
  skills.group
    .command("get <name> [folder]")
    .description("Copy a skill into a folder (default: /tmp/skills/NAME).")
    .action(async (name, folder) => {
      const files = await skills.items.files(name);
      const path = posix.resolve(cwd, folder ?? `/tmp/skills/${name}`);
      await sandbox.files.unpack(path, packTree(files));
      print(path);
    });
}

function addToolCommands(program: Command, { session, store, signal, print }: Call, tools: Instance): void {
  program
    .command("tools")
    .description("List the task's tools.")
    .action(() => {
      const items = tools.listTools();
      print(
        items
          .map(
            ({ name, description = "", inputSchema }) =>
              `${name}: ${description}\n  ${JSON.stringify(inputSchema)}`,
          )
          .join("\n"),
        { items },
      );
    });
  program
    .command("call <tool> [json]")
    .description("Call one of them.")
    .action(async (name, given) => {
      const result = await tools.dispatch({ name, given }, "agent", { signal });
      traceCall(store, session.subject, name, given, result);
      if (result.isError) throw new ProctorError("bad_request", textOf(result));
      print(textOf(result), result);
    });
}

/** Answers `proctor` (and `coral`) inside an agent's sandbox, for as long as that lives. */
export function answerAgent({ store, log }: { store: Store; log: Log }, session: Session): void {
  const { sandbox, tools } = session;
  // Whatever an agent asked for is cancelled when its sandbox ends.
  const ended = new AbortController();
  const { signal } = ended;
  void sandbox.ended.then((reason) => ended.abort(reason));
  answerCalls(sandbox, SOCKET, async (request) => {
    const reply = { stdout: "", stderr: "", exitCode: 0 };
    const writer = (name: "stdout" | "stderr") => (text: string) => {
      reply[name] += text;
    };
    const program = new Command("proctor")
      .description(`You are ${session.agentName}. Have your work graded, and learn from your team's.`)
      .option("--json", "print JSON")
      .configureOutput({
        writeOut: writer("stdout"),
        writeErr: writer("stderr"),
        getOutHasColors: () => false,
        getErrHasColors: () => false,
      })
      .exitOverride();
    const print = (text: string, json: unknown = { text }) =>
      writer("stdout")(program.opts().json ? `${JSON.stringify(json)}\n` : text.replace(/(?<=[^\n])$/, "\n"));
    try {
      const { args, cwd } = parseInput(Request, request);
      const call = { session, store, signal, cwd: posix.resolve("/", cwd), print };
      addAttemptCommands(program, call);
      addSharingCommands(program, call);
      if (tools) addToolCommands(program, call, tools);
      await program.parseAsync(args, { from: "user" });
    } catch (error) {
      if (error instanceof CommanderError) return { ...reply, exitCode: error.exitCode && 2 };
      // Infrastructure errors may describe this machine, so the agent does not see them.
      const isTold = error instanceof ProctorError && error.blame !== "infrastructure";
      if (!isTold) log(`${session.subject}: ${error}`);
      return {
        ...reply,
        stderr: `error: ${isTold ? error.message : "The control plane failed."}\n`,
        exitCode: 1,
      };
    }
    return reply;
  });
}
