import type { ComponentChildren } from "preact";
import type { Grade, SubScore } from "../../store/records.js";
import { request } from "../data/api.js";
import type { WholeAttempt } from "../data/use-attempt.js";
import { useLive } from "../data/use-live.js";
import { Badge, Card } from "../parts/frame.js";
import { Meter } from "../parts/progress.js";
import { Score } from "../parts/score.js";
import { Loaded } from "../parts/states.js";
import { Fold, Gradually, Text } from "../parts/text.js";
import { oneLine, scoreText, valueText } from "../wording.js";

const ISOLATION: Record<NonNullable<Grade["isolation"]>, string> = {
  strict: "Submitted code ran as a user of its own, away from the private files and the result.",
  sealed:
    "The tests ran on programs that the agent could not change, and its own programs ran in its sandbox.",
  user: "Submitted code could forge what a harness reports, and read what is exposed.",
  none: "Submitted code could do anything that the grader can. The agent may have swayed this score.",
};

const SNAPSHOT: Record<NonNullable<Grade["snapshot"]>, string> = {
  worktree: "The grader had the worktree.",
  system: "The grader had all of the agent's files.",
  artifacts: "The grader had the artifacts alone.",
};

const MODE: Record<NonNullable<Grade["mode"]>, string> = {
  sealed: "It ran beside the agent's system, with the image's programs.",
  snapshot: "It ran in a container of its own, with the agent's programs.",
  in_place: "It ran in the agent's own container.",
};

function Part({ title, children }: { title: string; children: ComponentChildren }) {
  return (
    <div class="part">
      <h3>{title}</h3>
      {children}
    </div>
  );
}

function Subscores({ subscores }: { subscores: SubScore[] }) {
  // Bars mean something only on a scale that is known.
  const areShares = subscores.every(({ value }) => value === null || (value >= 0 && value <= 1));
  const isWeighted = subscores.some(({ weight }) => weight !== 1);
  const line = ({ name, value, weight }: SubScore) => (
    <span class="subscore">
      <span title={oneLine(name)}>{oneLine(name)}</span>
      {isWeighted && <small title="Weight">×{scoreText(weight, 3)}</small>}
      <span>{areShares && value !== null && <Meter share={value} />}</span>
      <Score score={value} text={scoreText(value, 4)} />
    </span>
  );
  return (
    <Gradually items={subscores} step={30} noun="subscore">
      {(shown) => (
        <ul>
          {shown.map((subscore, index) => (
            <li key={index}>
              {subscore.metadata ? (
                <Fold summary={line(subscore)}>{() => <Text text={valueText(subscore.metadata, 2)} />}</Fold>
              ) : (
                line(subscore)
              )}
            </li>
          ))}
        </ul>
      )}
    </Gradually>
  );
}

function EvalLog({ attempt, name }: { attempt: string; name: string }) {
  const live = useLive<string>(`log ${attempt} ${name}`, async ({ signal }) =>
    (await request(["attempts", attempt, "log"], { name }, signal)).text(),
  );
  return (
    <Loaded live={live} what="the log">
      {(text) => <Text text={text} />}
    </Loaded>
  );
}

/** The attempt adds its eval logs. */
export function GradeCard({ grade, attempt }: { grade: Grade; attempt?: WholeAttempt }) {
  const { score, error, feedback, subscores = [], isolation, snapshot, live, ignored, metadata, log } = grade;
  const { mode, unsealed, tampering = [] } = grade;
  const direction = attempt && `${attempt.direction === "maximize" ? "Higher" : "Lower"} is better`;
  return (
    <Card title="Grade" aside={direction}>
      <div class="part">
        <p class="verdict">
          {score === null ? "No score" : <Score score={score} text={scoreText(score, 10)} />}
        </p>
        {error && (
          <>
            <p>
              <Badge tone={error.blame}>blame: {error.blame}</Badge> <code>{oneLine(error.code)}</code>
            </p>
            <Text kind="prose" text={error.message} />
          </>
        )}
      </div>
      {feedback && (
        <Part title="Feedback">
          <Text kind="prose" text={feedback} />
        </Part>
      )}
      {subscores.length > 0 && (
        <Part title="Subscores">
          <Subscores subscores={subscores} />
        </Part>
      )}
      {isolation && (
        <Part title="Isolation">
          <p class="muted">
            <Badge tone={isolation} /> {ISOLATION[isolation]}
          </p>
          {snapshot && (
            <p class="muted">
              {SNAPSHOT[snapshot]} {mode && MODE[mode]}{" "}
              {live && "The agent's processes were running, and in its reach."}
            </p>
          )}
          {unsealed && <Text kind="prose" text={unsealed} />}
        </Part>
      )}
      {tampering.length > 0 && (
        <Part title="Ignored in running the tests">
          <Text text={tampering.map(({ path, reason }) => `${oneLine(path)}: ${reason}`).join("\n")} />
        </Part>
      )}
      {ignored && (
        <Part title="Not graded: protected, or a link that leads out">
          <Text text={ignored.join("\n")} />
        </Part>
      )}
      {Boolean(metadata || log || attempt?.logNames.length) && (
        <div class="part">
          {metadata && <Fold summary="Metadata">{() => <Text text={valueText(metadata, 2)} />}</Fold>}
          {log && (
            <Fold summary="What the grader printed" open={error?.blame === "grader"}>
              {() => <Text text={log} />}
            </Fold>
          )}
          {attempt?.logNames.map((name) => (
            <Fold key={name} summary={`Log ${oneLine(name)}`}>
              {() => <EvalLog attempt={attempt.id} name={name} />}
            </Fold>
          ))}
        </div>
      )}
    </Card>
  );
}
