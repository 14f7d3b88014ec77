import { afterAll, describe, expect, test } from "vitest";
import { serve } from "../../src/index.js";
import { cli } from "../support/cli.js";
import { openProctor } from "../support/control-plane.js";
import { folderOf, taskFolder, taskOf } from "../support/folders.js";

const { proctor, play, printedBy } = await openProctor();
const server = await serve(proctor, { port: 0, token: "secret" });
afterAll(() => server.close());
const get = async (path: string) =>
  (await fetch(`${server.url}/v1/${path}`, { headers: { authorization: "Bearer secret" } })).json();

const command = '[ $(cat value.txt) != slow ] || sleep 99; cat value.txt > "$PROCTOR_RESULT"';
/** `try 1 2` makes an attempt at each value, and `await COMMAND` repeats a command until it succeeds. */
const script = (...agents: string[]) => `set -e
try() { for value; do echo $value > value.txt; proctor eval -m "try $value"; done; }
await() { for turn in $(seq 600); do "$@" 2>/dev/null && return; sleep 0.1; done; exit 9; }
case $PROCTOR_AGENT in ${agents.map((lines, index) => `agent-${index + 1}) ${lines};;`).join("\n")} esac`;
const team = async (agents: string[], settings = {}, grader = {}) => {
  const task = await taskOf({
    agents: { count: agents.length, ...settings },
    grader: { command, ...grader },
  });
  return proctor.run({ tasks: [task], agent: { command: script(...agents) } });
};
const brief = ({ agent, score }) => `${agent} ${score}`;

describe.each([
  [
    "maximize",
    ["agent-2 9", "agent-1 5", "agent-1 5", "agent-2 4", "agent-1 3", "agent-1 -2"],
    "improved improved baseline regressed crashed",
  ],
  [
    "minimize",
    ["agent-1 -2", "agent-1 3", "agent-2 4", "agent-1 5", "agent-1 5", "agent-2 9"],
    "improved regressed regressed improved crashed",
  ],
])("two agents who %s", (direction, ranking, statuses) => {
  test("end with the right statuses and leaderboard, inside and outside", async () => {
    const agents = [
      "try 3 5 5 -2 oops; proctor notes add done -m .",
      "try 4 9; await proctor notes show done; proctor --json leaderboard",
    ];
    const { id, rollouts } = await team(agents, {}, { direction });
    expect(rollouts.map(({ agentName, score }) => [agentName, score])).toEqual([
      ["agent-1", null],
      ["agent-2", 9],
    ]);

    const { items } = await get(`attempts?subject=${rollouts[0].id}`);
    expect(
      items
        .map(({ status }) => status)
        .reverse()
        .join(" "),
    ).toBe(statuses);
    expect((await get(`leaderboard?run=${id}`)).items.map(brief)).toEqual(ranking);
    const inside = JSON.parse((await printedBy(rollouts[1])).trim().split("\n").at(-1));
    expect(inside.items.map(brief)).toEqual(ranking);
  });
});

test("an attempt is a commit, and `coral eval` prints its score, status and feedback", async () => {
  const grader = { command: `echo '{"score": 2, "feedback": "Warm."}' > "$PROCTOR_RESULT"` };
  const rollout = await play(await taskOf({ grader }), {
    command: "touch new; coral eval -m '$(id) é'; git log -1 --format='%H %s'; git status --short",
  });
  const { commit, message } = await get(`attempts/${rollout.attempt}`);
  expect(message).toBe("$(id) é");
  expect(await printedBy(rollout)).toMatch(
    new RegExp(`^Score: 2\nStatus: improved\n.*Feedback: Warm.\n${commit} \\$\\(id\\) é\n$`, "s"),
  );
});

test("a timeout and a tuning attempt are in the log, and on no leaderboard", async () => {
  const { id } = await team(
    ["try slow; echo 8 > value.txt; proctor eval --tune -m t; try 2"],
    {},
    { timeout: 2 },
  );
  expect((await get(`attempts?run=${id}`)).items).toMatchObject([
    { status: "improved" },
    { tune: true },
    { status: "timeout" },
  ]);
  expect((await get(`leaderboard?run=${id}`)).items.map(brief)).toEqual(["agent-1 2"]);
});

test("an agent can read another's diff, check it out without losing its own work, and use its notes and skills", async () => {
  const { rollouts } = await team([
    `mkdir d /tmp/fast; echo new > d/new; try 7; echo How > /tmp/fast/SKILL.md; echo 'echo ran' > /tmp/fast/go; chmod +x /tmp/fast/go
     proctor skills add /tmp/fast; proctor notes add idea -m Seven`,
    `await proctor notes show idea; echo mine > mine; id=$(proctor log | awk 'NR == 2 { print $1 }')
     proctor diff $id; proctor checkout $id; ls . d; git show HEAD~:mine; $(proctor skills get fast)/go
     proctor notes add idea -m Eight 2>&1 || proctor notes`,
  ]);
  expect(await printedBy(rollouts[1])).toMatch(
    /^Seven\n.*\+\+\+ b\/d\/new.*\n-1\n\+7\n.*by agent-1.\n\.:\nd\nvalue.txt\n\nd:\nnew\nmine\nran\nerror: .*another agent's.*idea +agent-1/s,
  );
  expect(rollouts[1].score).toBe(7);
});

test("an agent cannot act under another's name, nor see another team's attempts", async () => {
  const other = await play(await taskOf());
  const { id, rollouts } = await team([
    `PROCTOR_AGENT=agent-2 proctor eval -m forged; ! proctor eval --agent agent-2 -m forged; ! proctor show ${other.attempt}`,
    "true",
  ]);
  expect(await printedBy(rollouts[0])).toMatch(/unknown option '--agent'.*There is no attempt/s);
  expect((await get(`attempts?run=${id}`)).items.filter(({ message }) => message).map(brief)).toEqual([
    "agent-1 1",
  ]);
});

test.each([
  ["attempt_cap", { max_attempts: 2 }, {}, 3],
  ["target_score", { target_score: 4 }, {}, 4],
  ["target_score", { target_score: 3 }, { direction: "minimize" }, 2],
])("%s stops the whole team: %j %j", async (stopped, settings, grader, score) => {
  const { rollouts } = await team(["try 2 3 4 5 6 7", "sleep 999"], settings, grader);
  expect(rollouts).toMatchObject([
    { stopped, score },
    { stopped, score: 1 },
  ]);
});

test("the command line stops at a time limit, and shows the attempts afterwards", async () => {
  const cwd = folderOf();
  const proctorIn = (...args: string[]) => cli(args, { cwd });
  expect((await proctorIn("log")).stderr).toContain("There is no store");

  const agent = script("try 6 2; sleep 999");
  const ran = await proctorIn("run", taskFolder(), "--agent-command", agent, "--time-limit", "12", "--json");
  expect(ran.json().rollouts).toMatchObject([{ stopped: "time_limit", score: 2 }]);

  expect((await proctorIn("log")).stdout).toMatch(
    /agent-1 +2 +regressed +try 2\n.*agent-1 +6 +improved +try 6\n$/,
  );
  const [best] = (await proctorIn("leaderboard", "--json")).json().items;
  expect((await proctorIn("show", best.id)).stdout).toMatch(/Score: 6.*\n-1\n\+6\n$/s);
  expect(await proctorIn("log", "misspelt")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("misspelt"),
  });
});

test("attempts are listed in pages, with none lost or repeated", async () => {
  const { id } = await team(["try 1 2 3"]);
  const first = await get(`attempts?run=${id}&limit=2`);
  const second = await get(`attempts?run=${id}&limit=2&cursor=${first.next}`);
  expect([...first.items, ...second.items].map(({ score }) => score)).toEqual([3, 2, 1]);
  expect(second.next).toBeUndefined();
  expect((await get("attempts?run=misspelt")).error.code).toBe("not_found");
});
