import { ProctorError } from "../errors.js";
import type { StopReason } from "../store/records.js";
import type { Said } from "../store/trajectory.js";

/** Why a last reply ended, unless the model was simply done. */
export function stopReasonOf({
  finishReason,
  rawFinishReason,
}: Pick<Said, "finishReason" | "rawFinishReason">): StopReason | undefined {
  if (rawFinishReason === "model_context_window_exceeded") return "context_limit";
  if (finishReason === "length") return "token_limit";
  return finishReason === "content-filter" ? "refusal" : undefined;
}

/** A model that never got to reply has done nothing to be graded for. */
export function promptTooLong(reason = "It gave no reason."): ProctorError {
  return new ProctorError(
    "prompt_too_long",
    `The first request does not fit the model's context. Give the server a larger context, or shorten the prompt, the tools or maxOutputTokens. The provider said: ${reason}`,
  );
}
