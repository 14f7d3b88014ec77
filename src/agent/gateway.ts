import type { IncomingMessage, ServerResponse } from "node:http";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import pLimit from "p-limit";
import { contentHash } from "../content-hash.js";
import { messageOf, ProctorError } from "../errors.js";
import { LIMITS, MiB, nestsTooDeep } from "../limits.js";
import { readResponse } from "../model/ask-model.js";
import { type Access, withoutKey } from "../model/providers.js";
import { saidIn } from "../model/reply.js";
import { backOff, DEFAULT_RETRIES, isTransient } from "../model/retry.js";
import { upTo } from "../sandbox/files.js";
import { PORTS, serveInside } from "../sandbox/listen.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import type { StopReason } from "../store/records.js";
import { type AgentContext, estimated, record, secondsSince } from "./context.js";
import { type Body, changesIn, inputsOf, toolsIn, withoutHostedTools } from "./gateway-inputs.js";
import { gatewayVariables, keyless, type Route, routeOf, upstreamHeaders } from "./gateway-routes.js";

export interface GatewayOptions {
  access: Access[];
  /** Text that each model's name must hold. */
  model?: string;
  maxSteps?: number;
  context: AgentContext;
  /** A budget has ended, and the agent should be too. */
  onStop(reason: StopReason): void;
}

/** A budget is checked as a request starts, so this many can overshoot it. */
const AT_ONCE = 4;
const MOST_EXCHANGES = 10_000;

function refuse(reply: ServerResponse, status: number, message: string): void {
  if (reply.headersSent) reply.destroy();
  else
    reply
      .writeHead(status, { "content-type": "application/json", connection: "close" })
      .end(JSON.stringify({ type: "error", error: { type: "invalid_request_error", message } }));
}

/** Lets a program in a sandbox reach its model. The key is added here, and is never inside. */
export class Gateway implements Disposable {
  /** For the agent's command. */
  readonly variables: Record<string, string>;
  /** Set while the last request has failed through no fault of the agent's. */
  failure: ProctorError | undefined;
  /** Replies so far. */
  steps = 0;
  readonly #over = new AbortController();
  readonly #atOnce = pLimit(AT_ONCE);
  readonly #underWay = new Set<Promise<void>>();
  readonly #seen = new Set<string>();
  #exchanges = 0;
  #last: Body = {};

  constructor(
    sandbox: Sandbox,
    private readonly options: GatewayOptions,
  ) {
    this.variables = gatewayVariables(
      `http://${sandbox.ownHost}:${PORTS.gateway}`,
      options.access.map(({ provider }) => provider),
    );
    serveInside(sandbox, PORTS.gateway, (request, reply) => {
      if (this.#underWay.size >= LIMITS.connections)
        return refuse(reply, 429, "Too many requests are waiting.");
      const handled = this.#atOnce(() => this.#handle(request, reply))
        .catch((error) => refuse(reply, 400, messageOf(error)))
        .finally(() => this.#underWay.delete(handled));
      this.#underWay.add(handled);
    });
  }

  /** Resolves when the exchanges that have been answered are recorded. */
  async settled(): Promise<void> {
    await Promise.race([Promise.all(this.#underWay), sleep(2000, undefined, { ref: false })]);
  }

  async #handle(request: IncomingMessage, reply: ServerResponse): Promise<void> {
    const { context, maxSteps = MOST_EXCHANGES, onStop, model: allowed = "" } = this.options;
    const route = routeOf(request.method, request.url);
    const access = this.options.access.find(
      ({ provider }) => provider === route?.provider.replace("-compatible", ""),
    );
    if (!route || !access)
      return refuse(reply, 404, "The gateway forwards only requests to the run's models.");
    const given = JSON.parse(String(await buffer(upTo(LIMITS.modelRequest, request, "The request"))));
    if (nestsTooDeep(given, 4 * LIMITS.nesting)) return refuse(reply, 400, "The request nests too deep.");
    const body = withoutHostedTools(given);
    const model = route.model ?? String(body.model);
    if (!model.includes(allowed)) return refuse(reply, 400, `This run's model is ${allowed}.`);
    const stop = context.budget.isSpent
      ? "token_limit"
      : this.steps >= maxSteps || ++this.#exchanges > MOST_EXCHANGES
        ? "step_limit"
        : undefined;
    if (stop) onStop(stop);
    if (stop || this.#over.signal.aborted) return refuse(reply, 400, "The run's budget is spent.");
    if (route.provider === "openai-compatible" && body.stream) body.stream_options = { include_usage: true };

    const start = performance.now();
    const changes = changesIn(body, this.#last);
    this.#last = body;
    if (!route.isCount) this.#recordInputs(body, "tools" in changes);
    const exchange = {
      span: context.span,
      path: route.path,
      request: JSON.stringify(changes).length <= MiB ? changes : "too large to keep",
      status: 0,
      response: "",
    };
    try {
      const response = await this.#send(route, access, request, body);
      exchange.status = response.status;
      const text = await this.#pass(response, reply, access);
      exchange.response = response.ok ? "" : text.slice(0, LIMITS.log);
      if (isTransient(response.status) || [401, 403, 404].includes(response.status))
        throw new Error(`${response.status} ${text.slice(0, 1000)}`);
      if (response.ok && !route.isCount)
        await this.#recordReply(
          route,
          model,
          new Response(text, response),
          start,
          estimated(JSON.stringify(body).length, text.length / 8),
        );
      this.failure = undefined;
    } catch (error) {
      const said = withoutKey(messageOf((error as Error).cause ?? error), access);
      const code = exchange.status >= 400 && !isTransient(exchange.status) ? "model_refused" : "model_failed";
      if (!this.#over.signal.aborted)
        this.failure = new ProctorError(code, `${access.provider} failed the agent's last request: ${said}`);
      exchange.response ||= said;
      if (!reply.writableEnded) refuse(reply, 502, "The provider did not answer.");
    }
    context.emit("model.exchange", { ...exchange, seconds: secondsSince(start) });
  }

  async #send({ path }: Route, access: Access, request: IncomingMessage, body: Body): Promise<Response> {
    const { signal } = this.#over;
    const init = {
      method: "POST",
      headers: upstreamHeaders(request.headers, access),
      body: JSON.stringify(body),
      redirect: "error" as const,
      signal,
    };
    for (let tries = 1; ; tries++) {
      const response = await fetch(access.baseUrl + path, init).catch((error) =>
        tries > DEFAULT_RETRIES ? Promise.reject(error) : undefined,
      );
      if (response && (tries > DEFAULT_RETRIES || !isTransient(response.status))) return response;
      await response?.body?.cancel();
      await sleep(backOff(tries, Object.fromEntries(response?.headers ?? [])), undefined, { signal });
    }
  }

  /** It reads to the end even if the agent hangs up, as the usage comes last. */
  async #pass(response: Response, reply: ServerResponse, { apiKey }: Access): Promise<string> {
    reply.writeHead(response.status, {
      "content-type": response.headers.get("content-type") ?? "application/json",
    });
    let whole = "";
    for await (const text of keyless(
      response.body ? upTo(LIMITS.mcpMessage, response.body, "The reply") : [],
      apiKey,
    )) {
      whole += text;
      reply.write(text);
    }
    reply.end();
    return whole;
  }

  #recordInputs(body: Body, hasNewTools: boolean): void {
    const { context } = this.options;
    if (hasNewTools && body.tools) context.emit("agent.tools", { span: context.span, tools: toolsIn(body) });
    const counts = new Map<string, number>();
    for (const step of inputsOf(body)) {
      const hash = contentHash(JSON.stringify(step));
      counts.set(hash, (counts.get(hash) ?? 0) + 1);
      const key = `${hash} ${counts.get(hash)}`;
      if (!this.#seen.has(key)) record(context, step);
      this.#seen.add(key);
    }
  }

  async #recordReply(
    { provider }: Route,
    model: string,
    response: Response,
    start: number,
    guess: ReturnType<typeof estimated>,
  ): Promise<void> {
    const { context } = this.options;
    this.steps++;
    // A reply that the client cannot read here may still have served the agent, so it is paid for and is no failure.
    const said = await readResponse(provider, response).then(saidIn, (error) =>
      /cut short/.test(messageOf(error)) ? Promise.reject(error) : undefined,
    );
    const usage = said?.usage ?? guess;
    context.budget.spend(usage);
    record(context, {
      role: "assistant",
      text: "",
      toolCalls: [],
      ...said,
      usage,
      model,
      seconds: secondsSince(start),
    });
  }

  [Symbol.dispose](): void {
    this.#over.abort();
  }
}
