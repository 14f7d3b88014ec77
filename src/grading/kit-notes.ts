import { failure } from "../errors.js";
import type { GraderInputs } from "../image/grader-image.js";
import { GRADER_API } from "../image/guest-volume.js";
import { quoted } from "../shell-quote.js";
import { type Grade, ungraded } from "../store/records.js";

/** Packages whose name on the index is not the one that is imported. */
const PACKAGES: Record<string, string> = {
  sklearn: "scikit-learn",
  skimage: "scikit-image",
  yaml: "pyyaml",
  PIL: "pillow",
  cv2: "opencv-python-headless",
  bs4: "beautifulsoup4",
  Bio: "biopython",
  dateutil: "python-dateutil",
};

const RELAXATIONS =
  "To accept the risk for this task, set grader.isolation: `user` runs its harnesses as the submission's user " +
  "(name the private files that they need in grader.expose), and `none` lets submitted code into the grader itself.";

function howToInstall({ config }: GraderInputs, module: string): string {
  if (module === GRADER_API) return `That part of ${GRADER_API.toUpperCase()} is not supported.`;
  const line = `uv pip install ${PACKAGES[module] ?? module}`;
  const setting = `workspace.setup=${JSON.stringify([...config.workspace.setup, line])}`;
  return `Add "${line}" to workspace.setup in task.yaml, or pass --set ${quoted(setting)}`;
}

function explainMissingModule(grade: Grade, task: GraderInputs, missedByGrader: string[]): Grade {
  const text = `${grade.feedback ?? ""}\n${grade.error ? grade.log : ""}`;
  const [, module, submodule] = [...text.matchAll(/No module named '(\w+)(\.?)/g)].at(-1) ?? [];
  if (!module || (submodule && module !== GRADER_API)) return grade;
  // If the agent deleted a module of the seed, that is not a missing package.
  if (task.seed.some(({ path }) => path.replace(/\.py$/, "").split("/").includes(module))) return grade;

  const advice = `Python has no module ${module}${submodule && ".*"}. ${howToInstall(task, module)}`;
  // The score is withheld even if the grader caught the error and returned one.
  if (missedByGrader.includes(module) || grade.error?.code === "grader_crashed") {
    return { ...grade, ...ungraded(failure("missing_package", advice)) };
  }
  return grade.error
    ? { ...grade, error: { ...grade.error, message: `${grade.error.message}\n${advice}` } }
    : grade;
}

/** Applies what the kit saw while the grader ran: images/python/src/proctor_kit/notes.py. */
export function withKitNotes(grade: Grade, task: GraderInputs, notes: string): Grade {
  const noted = (kind: string) =>
    [...notes.matchAll(new RegExp(`^${kind} (.*)$`, "gm"))].map(([, text = ""]) => text);
  const [refused] = noted("refused");
  if (refused)
    return {
      ...ungraded(failure("isolation_refused", `The grader ${refused}. ${RELAXATIONS}`)),
      log: grade.log,
    };
  const explained = explainMissingModule(grade, task, noted("missing"));
  return noted("level").length > 0 ? { ...explained, isolation: "user" } : explained;
}
