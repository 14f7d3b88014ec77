export interface Outage {
  /** A sentence that names the endpoint and gives its own reason. */
  reason: string;
  /** Seconds that requests wait for it. */
  patience: number;
}

/** Hears which requests their endpoints are holding back. A run uses it to slow its admission, and to say that it is paused. */
export interface Waits {
  /** It may be called again for the same request, once its wait has become an outage. */
  hold(request: object, outage?: Outage): void;
  /** `isAnswered` says whether the endpoint is answering again. */
  release(request: object, how: { isAnswered: boolean }): void;
}
