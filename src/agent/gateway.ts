import type { IncomingMessage } from "node:http";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import pLimit from "p-limit";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS, MiB, nestsTooDeep } from "../limits.js";
import { readResponse } from "../model/clients.js";
import { Exchange } from "../model/exchange.js";
import type { Fault } from "../model/faults.js";
import type { Access } from "../model/providers.js";
import { merged, refusedError } from "../model/send.js";
import { upTo } from "../sandbox/files.js";
import { PORTS, serveInside } from "../sandbox/listen.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { StopReason } from "../store/records.js";
import { type AgentContext, record, reportingTo, secondsSince } from "./context.js";
import { promptTooLong, stopReasonOf } from "./endings.js";
import { type Body, changesIn, NewInputs, toolsIn, withoutHostedTools } from "./gateway-inputs.js";
import { GatewayReply } from "./gateway-reply.js";
import { gatewayVariables, type Route, routeOf, upstreamHeaders } from "./gateway-routes.js";
import type { GatewaySettings } from "./settings.js";

export interface GatewayOptions {
  access: Access[];
  /** Text that each model's name must hold. */
  model?: string;
  settings: GatewaySettings;
  context: AgentContext;
  /** The program should be ended, because a budget is spent or because its provider is gone. */
  onStop(reason?: StopReason): void;
}

/** A budget is checked as a request starts, so this many can overshoot it. */
const AT_ONCE = 4;
const MOST_EXCHANGES = 10_000;
/**
 * A program can go on working while it waits, so replies that come without a fault stop its clock only up to this
 * many times its time limit, or for this many seconds if that is more.
 */
const EXCUSED = { times: 3, seconds: 600 };

/** A program's request with the agent's settings applied. */
function withSettings(body: Body, { provider }: Route, { temperature, logprobs }: GatewaySettings): Body {
  const sampling =
    temperature === undefined
      ? {}
      : provider === "google"
        ? { generationConfig: { temperature } }
        : { temperature };
  const result = merged(body, sampling) as Body;
  if (provider !== "openai-compatible" || !body.stream) return result;
  // SGLang refuses to stream token ids, and llama.cpp leaves some out of a stream.
  return { ...result, stream: !logprobs, stream_options: logprobs ? undefined : { include_usage: true } };
}

/** Lets a program in a sandbox reach its model. The key is added here, and is never inside. */
export class Gateway implements Disposable {
  /** For the agent's command. */
  readonly variables: Record<string, string>;
  /** Replies so far. */
  steps = 0;
  /** How the last exchange would end the agent's work, if the program stops there. */
  stopped: StopReason | undefined;
  /** The models that have replied, in order. */
  readonly models = new Set<string>();
  /** For each model whose provider has failed the program and has not replied since, the reason. */
  readonly #failures = new Map<string, ProctorError>();
  /** Why the first requests got no reply. It stands only if no reply ever comes. */
  #unanswered: ProctorError | undefined;
  readonly #over = new AbortController();
  readonly #atOnce = pLimit(AT_ONCE);
  readonly #underWay = new Set<Promise<void>>();
  readonly #inputs = new NewInputs();
  #excusedMs: number;
  #exchanges = 0;
  #last: Body = {};

  constructor(
    sandbox: Sandbox,
    private readonly options: GatewayOptions,
  ) {
    this.#excusedMs = 1000 * Math.max(EXCUSED.times * (options.context.clock?.seconds ?? 0), EXCUSED.seconds);
    this.variables = gatewayVariables(
      `http://${sandbox.ownHost}:${PORTS.gateway}`,
      options.access.map(({ provider }) => provider),
    );
    serveInside(sandbox, PORTS.gateway, (request, response) => {
      const reply = new GatewayReply(response);
      if (this.#underWay.size >= LIMITS.connections)
        return reply.refuse(429, "Too many requests are waiting.");
      const handled = this.#atOnce(() => this.#handle(request, reply))
        .catch((error) => reply.refuse(400, messageOf(error)))
        .finally(() => this.#underWay.delete(handled));
      this.#underWay.add(handled);
    });
  }

  /** Why the program's work cannot be graded fairly, if it cannot. */
  get failure(): ProctorError | undefined {
    const failures = [...this.#failures.values()];
    const unavailable = failures.find(({ code }) => code === "model_unavailable");
    return unavailable ?? failures[0] ?? (this.steps === 0 ? this.#unanswered : undefined);
  }

  /** Resolves when the exchanges that have been answered are recorded. */
  async settled(): Promise<void> {
    await Promise.race([Promise.all(this.#underWay), sleep(2000, undefined, { ref: false })]);
  }

  async #handle(request: IncomingMessage, reply: GatewayReply): Promise<void> {
    const { context, settings, onStop, model: allowed = "" } = this.options;
    const route = routeOf(request.method, request.url);
    const access = this.options.access.find(
      ({ provider }) => provider === route?.provider.replace("-compatible", ""),
    );
    if (!route || !access)
      return reply.refuse(404, "The gateway forwards only requests to the run's models.");
    const given = JSON.parse(String(await buffer(upTo(LIMITS.modelRequest, request, "The request"))));
    if (nestsTooDeep(given, LIMITS.requestNesting)) return reply.refuse(400, "The request nests too deep.");
    const model = route.model ?? String(given.model);
    if (!model.includes(allowed)) return reply.refuse(400, `This run's model is ${allowed}.`);
    const stop = context.budget.isSpent
      ? "token_limit"
      : this.steps >= (settings.maxSteps ?? MOST_EXCHANGES) || ++this.#exchanges > MOST_EXCHANGES
        ? "step_limit"
        : undefined;
    if (stop) onStop(stop);
    if (stop || this.#over.signal.aborted) return reply.refuse(400, "The run's budget is spent.");
    if (given.stream || route.path.includes(":stream")) reply.expectStream(route.provider);

    const body = route.isCount
      ? withoutHostedTools(given)
      : withSettings(withoutHostedTools(given), route, settings);
    const changes = changesIn(body, this.#last);
    this.#last = body;
    if (!route.isCount) {
      if ("tools" in changes && body.tools)
        context.emit("agent.tools", { span: context.span, tools: toolsIn(body) });
      for (const step of this.#inputs.of(body)) record(context, step);
    }
    const start = performance.now();
    const headers = upstreamHeaders(request.headers, access);
    const outcome = await this.#forward(
      route,
      { access, model, url: access.baseUrl + route.path, headers, body },
      reply,
    );
    context.emit("model.exchange", {
      span: context.span,
      path: route.path,
      request: JSON.stringify(changes).length <= MiB ? changes : "too large to keep",
      ...outcome,
      seconds: secondsSince(start),
    });
  }

  async #forward(
    { provider: api, isCount }: Route,
    request: ConstructorParameters<typeof Exchange>[1],
    reply: GatewayReply,
  ): Promise<{ status: number; response: string }> {
    const { context, settings, onStop } = this.options;
    const { access, model } = request;
    const fail = (error: ProctorError) => !isCount && this.#failures.set(model, error);
    const reporting = reportingTo(context);
    const start = performance.now();
    let resume = this.#excusedMs > 0 && !isCount ? context.clock?.pause() : undefined;
    let wasDelayed = false;
    const delayed = () => {
      wasDelayed = true;
      resume ??= context.clock?.pause();
    };
    const exchange = new Exchange(
      api,
      { ...request, isCount },
      {
        ...{ ...settings, cache: settings.cache ?? true, ...reporting },
        ...{ signal: this.#over.signal, abandoned: reply.abandoned },
        onHold: (trouble) => {
          delayed();
          // This stands if the program gives up before the gateway does.
          if (trouble)
            fail(
              new ProctorError(
                "model_failed",
                `${access.provider} failed the agent's last request: ${trouble.reason}`,
              ),
            );
        },
      },
    );
    if (!isCount)
      this.#unanswered ??= new ProctorError(
        "model_failed",
        `The program ended before ${access.provider} answered any of its requests.`,
      );
    try {
      const { response, refusal } = await exchange.send();
      if (refusal && !isCount) this.#noteRefusal(access, model, refusal);
      if (!refusal && !isCount) {
        // A reply that cannot be read here may still serve the program, so it is paid for and is no failure.
        const said = await exchange.said(await readResponse(api, response).catch(() => ({ content: [] })));
        if (!wasDelayed) this.#excusedMs -= performance.now() - start;
        if (!reply.abandoned.aborted) this.#failures.delete(model);
        this.steps++;
        this.models.add(model);
        this.stopped = said.toolCalls.length > 0 ? undefined : stopReasonOf(said);
        context.budget.spend(said.usage);
        record(context, { role: "assistant", ...said, model, seconds: secondsSince(start) });
      }
      reply.pass(response);
      return { status: response.status, response: refusal ? response.text.slice(0, LIMITS.log) : "" };
    } catch (error) {
      if (error instanceof ProctorError) fail(error);
      if (this.failure?.code === "model_unavailable") onStop();
      reply.refuse(502, "The provider did not answer.");
      return { status: 502, response: messageOf(error) };
    } finally {
      resume?.();
    }
  }

  /** Once a model has replied, a request that is refused is the program's own doing, unless its key has stopped working. */
  #noteRefusal(access: Access, model: string, refusal: Fault): void {
    this.#failures.delete(model);
    this.#unanswered =
      refusal.kind === "too_long" ? promptTooLong(refusal.reason) : refusedError(access, refusal);
    if (refusal.kind === "denied" && this.models.has(model)) this.#failures.set(model, this.#unanswered);
    this.stopped =
      refusal.kind === "too_long" ? "context_limit" : refusal.kind === "refusal" ? "refusal" : undefined;
  }

  [Symbol.dispose](): void {
    this.#over.abort();
  }
}
