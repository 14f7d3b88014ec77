import { z } from "zod";
import { decodeText } from "../decode-text.js";
import { failure } from "../errors.js";
import { explainIssue, fieldName } from "../explain-issue.js";
import { LIMITS, nestsTooDeep } from "../limits.js";
import { type Grade, SubScore, ungraded } from "../store/records.js";

const Result = z.object({
  score: z.number().nullable(),
  feedback: z.string().nullish(),
  subscores: z.array(SubScore).nullish(),
  metadata: z.record(z.string(), z.unknown()).nullish(),
});

export const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const EXPECTED = 'It must hold a finite number, or {"score": NUMBER, "feedback": "..."}.';

/** The message never quotes the file: that may hold private data, and the agent may see the error. */
const bad = (problem: string): Grade => ungraded(failure("bad_result", `The grader's result ${problem}`));

/** Reads what a grader wrote to `$PROCTOR_RESULT`. Nothing but a finite number becomes a score. */
export function parseResult(bytes: Uint8Array): Grade {
  let data: unknown;
  let text = "";
  try {
    text = decodeText(bytes, "result").trim();
    if (text === "") return bad(`is empty. ${EXPECTED}`);
    data = DECIMAL.test(text) ? { score: Number(text) } : JSON.parse(text);
  } catch {
    const isNotFinite = /(^|:\s*)[+-]?(nan|inf(inity)?)\b/i.test(text);
    return bad(`${isNotFinite ? "holds NaN or an infinity" : "is neither a number nor JSON"}. ${EXPECTED}`);
  }
  if (nestsTooDeep(data)) return bad(`nests more than ${LIMITS.nesting} deep.`);

  const parsed = Result.safeParse(data, { error: (issue) => explainIssue(issue)?.replace(/, not .*/s, "") });
  if (!parsed.success) {
    const [issue] = parsed.error.issues;
    return bad(`is wrong: ${fieldName(issue?.path ?? []) || "it"} ${issue?.message}. ${EXPECTED}`);
  }
  const { score, feedback, subscores, metadata } = parsed.data;
  const grade: Grade = {
    score,
    ...(feedback && { feedback }),
    ...(subscores && { subscores }),
    ...(metadata && { metadata }),
  };
  if (score !== null) return grade;
  // A null with a reason is the grader's verdict. Without a reason it may be a NaN that was serialized as null.
  if (!feedback) return bad(`has a null score and no feedback that says why. ${EXPECTED}`);
  return {
    ...grade,
    error: failure("rejected", "The grader gave the submission no score. Its feedback says why."),
  };
}
