import { codeOf, ProctorError } from "../errors.js";
import { path, type Request, type Transport } from "./transport.js";

/** Requests about one sandbox. Once that is gone they fail with `sandbox_lost`, as a local one's calls do. */
export class SandboxLink {
  readonly route: string;
  #failure: ProctorError | undefined;

  constructor(
    readonly transport: Transport,
    id: string,
    /** With this, requests go to the container of one of the sandbox's services. */
    readonly service?: { name: string; of: SandboxLink },
  ) {
    this.route = path`sandboxes/${id}`;
  }

  /** Set once the sandbox is known to be gone. */
  get failure(): ProctorError | undefined {
    return this.#failure ?? this.service?.of.failure;
  }

  set failure(reason: ProctorError) {
    this.#failure = reason;
  }

  #addressed(request: Request = {}): Request {
    return { ...request, query: { ...request.query, service: this.service?.name } };
  }

  async json<T = void>(end: string, request?: Request): Promise<T> {
    if (this.failure) throw this.failure;
    return this.transport
      .json<T>(this.route + end, this.#addressed(request))
      .catch((error) => this.#explain(error));
  }

  async *stream(end: string, request?: Request): AsyncGenerator<Buffer> {
    if (this.failure) throw this.failure;
    try {
      yield* this.transport.stream(this.route + end, this.#addressed(request));
    } catch (error) {
      await this.#explain(error);
    }
  }

  /** The server says `not_found` of a missing file and of a missing sandbox alike, and the blame differs. */
  async #explain(error: unknown): Promise<never> {
    if (codeOf(error) !== "not_found") throw error;
    const doubt = await this.transport.json(this.route).catch((second) => second);
    if (!(doubt instanceof ProctorError)) throw error;
    if (doubt.code !== "not_found") throw doubt;
    this.failure ??= new ProctorError("sandbox_lost", doubt.message);
    throw this.failure;
  }
}
