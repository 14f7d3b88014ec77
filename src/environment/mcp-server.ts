import { ProtocolError, Server } from "@modelcontextprotocol/server";
import { SUBMIT } from "../grading/remote-scenario.js";
import type { Grade } from "../store/records.js";
import type { Definition } from "../tools/definition.js";
import type { Scenario } from "../tools/scenario.js";
import { type Args, errorResult, jsonSchemaOf, resultOf } from "../tools/tool.js";
import { callFor } from "../tools/tool-server.js";
import { Evaluation } from "./evaluation.js";

const [INVALID_PARAMS, INTERNAL] = [-32602, -32603];

/** A prompt's arguments are all text. One that its schema does not take as text is JSON. */
function decoded({ input }: Scenario, given: Record<string, string> = {}): Args {
  const decode = (name: string, text: string) => {
    try {
      return input.shape[name]?.safeParse(text).success ? text : JSON.parse(text);
    } catch {
      return text;
    }
  };
  return Object.fromEntries(Object.entries(given).map(([name, text]) => [name, decode(name, text)]));
}

function unwrapped(answer: string): string {
  try {
    const { content, citations: _, ...rest } = JSON.parse(answer);
    return typeof content === "string" && Object.keys(rest).length === 0 ? content : answer;
  } catch {
    return answer;
  }
}

function replyOf(grade: Grade): string {
  // HUD's client would take an error's reward of 0 for a score.
  if (grade.error) throw new ProtocolError(INTERNAL, grade.error.message, grade);
  const subscores = grade.subscores?.flatMap(({ name, weight, value }) =>
    value !== null && value >= 0 && value <= 1 ? [{ name, weight, value }] : [],
  );
  return JSON.stringify({
    reward: grade.score,
    done: true,
    content: grade.feedback,
    info: grade.metadata ?? {},
    isError: false,
    subscores,
  });
}

/** One client's rollout of a served environment, with scenarios by the protocol of remote-scenario.ts. */
export class ServedRollout {
  /** These are called when its tools have changed. */
  readonly watchers = new Set<() => void>();
  evaluation: Evaluation;
  active: { id: string; answer: string; grade?: Promise<Grade> } | undefined;

  /** A rollout that `isShared` by all clients has no scenarios. */
  constructor(
    definition: Definition,
    readonly isShared = false,
  ) {
    this.evaluation = this.#fresh(definition);
  }

  #fresh(definition: Definition): Evaluation {
    const made = new Evaluation(definition);
    made.watchers.add(() => this.changed());
    return made;
  }

  changed(): void {
    for (const watcher of this.watchers) watcher();
  }

  /** Starts afresh, as after an edit. */
  async replace(definition: Definition): Promise<void> {
    const old = this.evaluation;
    [this.evaluation, this.active] = [this.#fresh(definition), undefined];
    await old.close().catch(() => {});
  }

  close(): Promise<void> {
    return this.evaluation.close().catch(() => {});
  }
}

/** An MCP server for a rollout. It may serve a whole session or a single request. */
export function environmentServer(served: ServedRollout): Server {
  const { name, options } = served.evaluation.definition;
  const capabilities = { tools: { listChanged: true }, prompts: {}, resources: {} };
  const server = new Server({ name, version: "1" }, { capabilities, instructions: options.instructions });
  const scenarios = () => {
    const { definition } = served.evaluation;
    return [...definition.scenarios.values()].map((each) => ({
      ...each,
      id: `${definition.name}:${each.name}`,
    }));
  };

  server.setRequestHandler("tools/list", async () => ({
    tools: (await served.evaluation.connect()).listTools(),
  }));
  server.setRequestHandler("tools/call", async ({ params: { name, arguments: given } }, context) => {
    if (name !== SUBMIT)
      return callFor(served.evaluation, name.startsWith("_") ? "author" : "agent", name, given, context);
    const { active } = served;
    if (!active || ![active.id, active.id.split(":")[1]].includes(String(given?.scenario)))
      return errorResult("That scenario is not active.");
    active.answer = unwrapped(String(given?.answer ?? ""));
    return resultOf("The answer is submitted.");
  });
  server.setRequestHandler("prompts/list", () => ({
    prompts: scenarios().map(({ id, input, description = "" }) => {
      const { properties = {}, required = [] } = jsonSchemaOf(input);
      return {
        name: id,
        description: `[Setup] ${description}`,
        arguments: Object.keys(properties).map((name) => ({ name, required: required.includes(name) })),
      };
    }),
  }));
  server.setRequestHandler("prompts/get", async ({ params }, { mcpReq }) => {
    const scenario = scenarios().find(({ id }) => id === params.name);
    if (!scenario) throw new ProtocolError(INVALID_PARAMS, `There is no scenario ${params.name}.`);
    if (served.isShared)
      throw new ProtocolError(INVALID_PARAMS, "A scenario needs a session, and this connection has none.");
    if (served.evaluation.hasScenario) await served.replace(served.evaluation.definition);
    const { evaluation } = served;
    await evaluation.begin(scenario.name, decoded(scenario, params.arguments), mcpReq.signal);
    served.active = { id: scenario.id, answer: "" };
    return { messages: [{ role: "user", content: { type: "text", text: evaluation.prompt } }] };
  });
  server.setRequestHandler("resources/list", () => ({
    resources: scenarios().map(({ id, name, description = "" }) => ({
      uri: id,
      name,
      description: `[Evaluate] ${description}`,
      mimeType: "application/json",
    })),
  }));
  server.setRequestHandler("resources/templates/list", () => ({ resourceTemplates: [] }));
  server.setRequestHandler("resources/read", async ({ params: { uri } }) => {
    const { active } = served;
    if (active?.id !== uri) throw new ProtocolError(INVALID_PARAMS, `The scenario ${uri} is not active.`);
    // Clients send a request again after a time-out.
    active.grade ??= served.evaluation.submit(active.answer);
    return { contents: [{ uri, mimeType: "application/json", text: replyOf(await active.grade) }] };
  });
  return server;
}
