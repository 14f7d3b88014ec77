import { execFileSync } from "node:child_process";
import { CRASHING_TASK, TASKS, TEAM_TASK, TOOLS } from "../tasks.js";
import { loadSample, writeTask } from "./load.js";

const TEAM_AGENT = `set -e
echo 5 > value.txt; proctor eval -m "Try five"
echo 3 > value.txt; rm old.txt; ln -s value.txt link; printf '\\0\\377' > bytes; chmod +x bytes; proctor eval -m "Try three ✓"
proctor notes add "from-$PROCTOR_AGENT" -m "Five is better."
skill=/tmp/skill-$PROCTOR_AGENT; mkdir $skill; echo "# Count" > $skill/SKILL.md; proctor skills add $skill
echo "It is three." > "$PROCTOR_ANSWER"`;

/** An agent whose trace has a model's replies, a tool call and a usage. */
function scriptedAgent({ Agent }) {
  const usage = { input: 10, output: 5, cached: 0 };
  const call = { id: "call-1", name: "bash", arguments: { command: "echo 7 | tee value.txt" } };
  class Scripted extends Agent {
    getSystemMessages = () => [];
    formatBlocks = () => ["prompt"];
    formatToolResults = () => ["result"];
    getResponse = async (messages: string[]) =>
      messages.includes("result")
        ? { content: "It is 7.", usage }
        : { content: "", toolCalls: [call], usage };
  }
  return new Scripted();
}

/** Has a release store one of everything but an interrupted run. Returns what is needed to find it again. */
export async function fillStore(library, options: { databaseUrl?: string }, scratch: string, schema: number) {
  await using proctor = await library.Proctor.open(options);
  await using _worker = options.databaseUrl ? await library.work(proctor, { name: "recorder" }) : undefined;
  await using server = await library.serve(proctor, { port: 0, token: "secret" });
  const tokens: Record<string, string> = { admin: "secret" };
  const send = async (caller: string, method: string, path: string, body?: object) => {
    const response = await fetch(`${server.url}/v1/${path}`, {
      method,
      headers: { authorization: `Bearer ${tokens[caller]}` },
      body: Buffer.isBuffer(body) ? body : JSON.stringify(body),
    });
    if (!response.ok) throw new Error(`${method} ${path} failed: ${await response.text()}`);
    return response.status === 204 ? undefined : response.json();
  };
  const upload = async (caller: string, name: string) => {
    const folder = writeTask(scratch, name, TASKS[name].files);
    return (await send(caller, "POST", "tasks", execFileSync("tar", ["-c", "-C", folder, "."]))).id;
  };
  const load = (name: string, files) => loadSample(library, scratch, name, { files });

  const plain = await load("command", TASKS.command.files);
  await proctor.run({ id: "team", tasks: [await load("team", TEAM_TASK)], agent: { command: TEAM_AGENT } });
  const crashing = await load("crashing", CRASHING_TASK);
  await proctor.run({ id: "variants", tasks: [plain, crashing], variants: { agent: ["oracle", "none"] } });
  await proctor.runs.submit({ id: "cancelled", tasks: [plain], agent: { command: "sleep 600" } });
  await proctor.runs.cancel("cancelled");
  await proctor.runs.result("cancelled");
  // A fleet takes no agent that is an object.
  if (!options.databaseUrl) await proctor.run({ id: "model", tasks: [plain], agent: scriptedAgent(library) });

  const uploads = [await upload("admin", "command"), await upload("admin", "coral-file")];
  const request = { id: "uploaded", tasks: [uploads[0]], agent: "oracle", idempotencyKey: "once" };
  await proctor.runs.result((await send("admin", "POST", "runs", request)).id);
  await send("admin", "PUT", "environments/counter", TOOLS);
  const sandbox = await send("admin", "POST", "sandboxes", { task: uploads[1] });
  await send("admin", "POST", `sandboxes/${sandbox.id}/exec`, { command: "echo 9 > value.txt" });
  await send("admin", "POST", `sandboxes/${sandbox.id}/grade`, { answer: "Nine.", message: "In a sandbox" });
  await send("admin", "DELETE", `sandboxes/${sandbox.id}`);

  if (schema >= 2) {
    for (const name of ["trainer", "revoked"])
      tokens[name] = (await send("admin", "POST", "tokens", { name, maxSandboxes: 2, maxRollouts: 3 })).token;
    await send("admin", "DELETE", "tokens/revoked");
    uploads.push(await upload("trainer", "checks"), await upload("admin", "harbor-steps"));
    await send("trainer", "PUT", "environments/own", TOOLS);
    await proctor.runs.result(
      (await send("trainer", "POST", "runs", { id: "owned", tasks: [uploads[2]] })).id,
    );
  }
  return { tokens, uploads, request };
}
