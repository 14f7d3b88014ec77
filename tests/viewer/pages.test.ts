import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { screenshot, soon } from "../support/browser.js";
import { openProctor } from "../support/control-plane.js";
import { taskFolder, taskOf } from "../support/folders.js";
import { bash, providerServer } from "../support/provider-server.js";
import { casesTask, playClimb, playNested, playSweep } from "../support/sample-runs.js";
import { card, column, nodeCount, openViewer, rowsOf, step, textOf, widthOver } from "../support/viewer.js";

const provider = await providerServer();
const { proctor } = await openProctor();
const { api, open } = await openViewer(proctor);

const sweep = await playSweep(proctor, provider, {
  id: "sweep",
  tasks: ["merge-intervals"],
  models: { small: [2, 4, "(", "refuse"], large: [10, 10, 4, 99] },
});
const [nested] = (await playNested(proctor, provider)).rollouts;
await playClimb(proctor, [40, 45, "nan", 30, 35]);

describe("a run", () => {
  test("has its scores, its variants and its failures, and only the agent's own failure counts", async () => {
    const { page } = await open("runs");
    await page.getByRole("link", { name: "sweep" }).click();
    await textOf(card(page, "Totals")).toMatch(/Mean score 0\.500 ± .* Scored 5 \/ 8 No score 3/);
    await soon(() =>
      card(page, "Scores")
        .getByRole("link")
        .evaluateAll((bars) => bars.map(({ title }) => title)),
    ).toEqual(["1 rollout at 0.2", "2 rollouts at 0.4", "2 rollouts at 1"]);
    expect(await rowsOf(page, "Variants")).toEqual([
      ["agent=anthropic/small", "0.200 ± 0.115", "", "", "0%", "2 / 4", "2", "90"],
      ["agent=anthropic/large", "0.800 ± 0.200", "", "", "66.7%", "3 / 4", "1", "120"],
    ]);
    await textOf(card(page, "Failures by blame")).toMatch(
      /agent 1 rejected .* grader 1 grader_crashed .* task 0 infrastructure 1 model_refused/,
    );
  });

  test("each figure leads to its rollouts, and the URL brings the same view back", async () => {
    const { page } = await open("runs/sweep");
    await page.getByRole("link", { name: "2 rollouts at 0.4" }).click();
    await column(page, "Rollouts", 4).toEqual(["0.4", "0.4"]);
    await page.goBack();
    await page.getByRole("link", { name: "grader 1" }).click();
    await column(page, "Rollouts", 3).toEqual(["grader failure"]);
    await page.goBack();
    await page.getByRole("link", { name: "agent=anthropic/large" }).click();
    await page.getByRole("link", { name: "Score", exact: true }).click();
    await page
      .getByRole("columnheader", { name: "Score" })
      .and(page.locator("[aria-sort]"))
      .getByRole("link")
      .click();
    await column(page, "Rollouts", 4).toEqual(["0.4", "1", "1", "–"]);

    expect(page.url()).toBe(`${api.url}/#/runs/sweep?tab=rollouts&variant=2&sort=score`);
    const tab = await page.context().newPage();
    await tab.goto(page.url());
    await column(tab, "Rollouts", 4).toEqual(["0.4", "1", "1", "–"]);
  });

  test("can be downloaded", async () => {
    const { page } = await open("runs/sweep");
    const saving = page.waitForEvent("download");
    await page.getByRole("button", { name: "Download CSV" }).click();
    const file = await saving;
    const exported = await api.send("GET", "runs/sweep/export?format=csv");
    expect(file.suggestedFilename()).toBe("sweep.csv");
    expect(readFileSync(await file.path())).toEqual(Buffer.from(await exported.arrayBuffer()));
  });

  test("is followed live, in the list, on its page and in a rollout's trace", async () => {
    let release: () => void;
    const released = new Promise((resolve) => {
      release = () => resolve({ text: "All done." });
    });
    provider.script = ({ made }) => (made ? released : bash("echo $((6 * 7))"));
    const { page: list } = await open("runs");
    await column(list, "Runs", 0).toContain("sweep");
    const tasks = [await casesTask("merge-intervals")];
    await proctor.runs.submit({
      id: "live",
      tasks,
      agent: "anthropic/m",
      repeat: 2,
      concurrency: 1,
      reuse: true,
    });
    const newest = async () => (await rowsOf(list, "Runs"))[0].join(" ");
    await soon(newest).toMatch(/^live running .* 0 \/ 2 – /);

    const { page: run } = await open("runs/live?tab=rollouts");
    await column(run, "Rollouts", 2).toEqual(["running", "queued"]);
    const { page: rollout } = await open(`rollouts/${(await api.get("runs/live/rollouts")).items[0].id}`);
    await textOf(step(rollout, "bash")).toContain("42");
    await textOf(card(rollout, "Grade")).toContain("Not graded yet");
    await screenshot(run, "live");

    release();
    await soon(newest).toMatch(/^live finished .* 2 \/ 2 0\.000/);
    await column(run, "Rollouts", 2).toEqual(["not passed", "not passed"]);
    await textOf(card(rollout, "Trace")).toContain("All done.");
    await textOf(card(rollout, "Grade")).toContain("0 of 10 checks pass.");
  });
});

describe("a rollout", () => {
  test("has its trace as a tree, with each sub-agent inside the call that started it", async () => {
    const { page } = await open(`rollouts/${nested.id}`);
    const innermost = step(step(step(page, "review"), "test"), "bash");
    await textOf(innermost).toContain(`python3 -c 'print(2 ** 3, "edge cases")' 8 edge cases`);
    await textOf(step(page, "review")).toMatch(/^review sub-agent reward 1 .* Which cases are missing\?/);
    await textOf(step(page, "bash").first()).toMatch(/exit code 1 .* def handled\(\)/);
    await screenshot(page, "trace");

    const link = await innermost.getByTitle("Link to this step").getAttribute("href");
    await page.getByRole("button", { name: "Fold all", exact: true }).click();
    await soon(() => innermost.count()).toBe(0);
    await page.goto(`${api.url}/${link}`);
    await soon(() => innermost.locator("summary:focus").count()).toBe(1);
  });

  test("has the diff of its submission, and its grade with subscores and isolation", async () => {
    const { page } = await open(`rollouts/${nested.id}?tab=diff`);
    await textOf(card(page, "Changes to the seed")).toMatch(/cases\.py \+1 −1 .* − return 0 \+ return 8$/);
    await textOf(card(page, "Grade")).toMatch(
      /Higher is better 0\.8 Feedback 8 of 10 checks pass\. Subscores correctness ×3 0\.8 style ×1 1 speed ×1 – Isolation strict/,
    );
  });

  test("with no score says whose fault that is", async () => {
    const { id } = sweep.rollouts.find(({ error }) => error?.blame === "grader");
    const { page } = await open(`rollouts/${id}`);
    await textOf(card(page, "Grade")).toMatch(/No score blame: grader grader_crashed .* IndexError/);
    await screenshot(page, "failure");
  });

  test("shows whatever its agent wrote as text, however much", async () => {
    const markup = `<img src=x onerror=alert(1)><script>alert(2)</script><a href="javascript:alert(3)">x</a>`;
    const hostile = `${markup}\x1b[2J\u202e`;
    const shown = `${markup}⟨ESC⟩[2J⟨U+202E⟩`;
    const files = [
      ["write_file", { path: "<b>\u202e.html", content: hostile }],
      ["write_file", { path: "long.txt", content: `${"w".repeat(50_000)}\n${"line\n".repeat(20_000)}` }],
    ];
    provider.play(
      {
        text: hostile,
        calls: [
          ...files,
          [markup, { [hostile]: hostile }],
          ["deep", `{"a":${"[".repeat(2000)}${"]".repeat(2000)}}`],
        ],
      },
      bash(`cat '<b>'*; seq 100000; proctor eval -m "$(cat '<b>'*)"`),
      { text: hostile + "long ".repeat(100_000) },
    );
    const grader = { command: `cat '<b>'*; echo 1 > "$PROCTOR_RESULT"` };
    const { id: run, rollouts } = await proctor.run({
      tasks: [await taskOf({ grader })],
      agent: "anthropic/m",
    });
    const { page } = await open(`rollouts/${rollouts[0].id}`);
    const isInert = async () => {
      expect(await page.locator("main :is(img, script, [href^='javascript'])").count()).toBe(0);
      const text = await page.locator("main").textContent();
      expect([text.includes("\x1b"), text.includes("\u202e"), text.length < 50_000]).toEqual([
        false,
        false,
        true,
      ]);
      expect([await widthOver(page), (await nodeCount(page)) < 2500]).toEqual([0, true]);
    };

    await textOf(step(page, "anthropic/m").first()).toContain(shown);
    await textOf(step(page, "bash")).toContain(`${shown}1 2 3`);
    await textOf(step(page, "deep")).toContain(`arguments {"a":[[[`);
    await page.getByText("What the grader printed").click();
    await textOf(card(page, "Grade")).toContain(shown);
    await isInert();
    await screenshot(page, "hostile");
    await step(page, "bash").getByRole("button", { name: "Show more" }).click();
    await textOf(step(page, "bash")).toContain(" 999 1000 1001 ");

    await page.getByRole("link", { name: "Diff", exact: true }).click();
    await textOf(card(page, "Changes to the seed")).toContain(`<b>⟨U+202E⟩.html added +1 −0 + ${shown}`);
    await isInert();
    await page.goto(`${api.url}/#/runs/${run}?tab=attempts`);
    await textOf(card(page, "Leaderboard")).toContain(markup);
    await isInert();
  });
});

test("attempts are drawn as the best score over time, beside the leaderboard", async () => {
  const { page } = await open("runs/climb?tab=attempts");
  const chart = card(page, "Best score over time");
  await textOf(chart).toMatch(/Lower is better .* Best so far: 30 Attempt 1 attempt with no score/);
  await column(page, "Leaderboard", 1).toEqual(["30", "35", "40", "45"]);
  await column(page, "Attempts", 1).toEqual(["regressed", "improved", "crashed", "regressed", "improved"]);
  const dots = async (kind: string) =>
    [...(await chart.locator(`path.${kind}`).getAttribute("d")).matchAll(/M(\S+) (\S+?)h0/g)].map(
      ([, x, y]) => [+x, +y],
    );
  // The scale runs down from 45 to 30, and the null is off it.
  const [records, unscored] = [await dots("records"), await dots("unscored")];
  expect([...records, ...unscored].map(([, y]) => y)).toEqual([33.3, 100, 110]);

  const { x, y, width, height } = await chart.locator(".plot").boundingBox();
  await page.mouse.move(x + (width * records[1][0]) / 100, y + height - 2);
  await chart.getByRole("link", { name: "Try 30" }).click();
  await textOf(card(page, "Changes to the seed")).toMatch(/value\.txt .* − 1 \+ 30/);

  await page.getByRole("navigation", { name: "Sections" }).getByText("Attempts").click();
  await page.getByRole("combobox", { name: "Task" }).selectOption("shorten-tour");
  await column(page, "Leaderboard", 1).toEqual(["30", "35", "40", "45"]);
});

test("the keyboard alone leads from a run to a rollout, through its trace and back", async () => {
  const { page } = await open("runs/sweep");
  const press = async (...keys: string[]) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  const focused = page.locator(":focus");
  const crashed = sweep.rollouts.find(({ error }) => error?.blame === "grader");
  const [first, second] = sweep.rollouts.filter(({ score }) => score === 1);
  await card(page, "Variants").waitFor();
  await press("2");
  await page.getByRole("searchbox").waitFor();
  await press("/");
  await page.keyboard.type("grader_crashed");
  await column(page, "Rollouts", 0).toEqual([crashed.id.slice(8, 18)]);
  await page.goto(`${api.url}/#/runs/sweep?tab=rollouts&from=1`);
  await column(page, "Rollouts", 4).toEqual(["1", "1"]);
  await press("Escape", "j", "j", "k", "Enter");
  await textOf(page.locator("h1")).toBe(first.id);
  await press("]");
  await textOf(page.locator("h1")).toBe(second.id);

  await step(page, "user").waitFor();
  await press("j", "j", "ArrowLeft");
  await soon(() => step(page, "user").locator("pre").count()).toBe(0);
  await press("Enter");
  await soon(() => step(page, "user").locator("pre").count()).toBe(1);
  await press("?");
  await textOf(page.getByRole("dialog")).toContain("Light or dark");
  await press("Escape", "u");
  await textOf(focused).toBe(second.id.slice(8, 18));
  await press("r");
  await column(page, "Runs", 0).toContain("sweep");
});

test("the theme is the system's until it is switched, and then it is remembered", async () => {
  const { page } = await open("runs/sweep", { colorScheme: "dark" });
  const brightness = async () =>
    Number(/\d+/.exec(await page.evaluate(() => getComputedStyle(document.body).backgroundColor))[0]);
  await card(page, "Variants").waitFor();
  expect(await brightness()).toBeLessThan(40);
  await screenshot(page, "dark");
  await page.keyboard.press("t");
  await page.reload();
  await card(page, "Variants").waitFor();
  expect(await brightness()).toBeGreaterThan(220);
  await screenshot(page, "light");
});

test("no page is wider than a phone", async () => {
  const { page } = await open("runs", { viewport: { width: 360, height: 700 } });
  const places = {
    runs: "table",
    "runs/sweep": ".bins",
    "runs/sweep?tab=rollouts": ".filters + * table",
    "runs/climb?tab=attempts": ".legend",
    [`rollouts/${nested.id}`]: ".trace",
    [`attempts/${nested.attempt}`]: ".file",
    sandboxes: ".load",
  };
  for (const [index, [place, part]] of Object.entries(places).entries()) {
    await page.goto(`${api.url}/#/${place}`);
    await page.locator(part).first().waitFor();
    expect([place, await widthOver(page)]).toEqual([place, 0]);
    await screenshot(page, `narrow-${index}`);
  }
});

test("sandboxes come and go beside their worker's load", async () => {
  const task = await api.post("tasks", execFileSync("tar", ["-c", "-C", taskFolder(), "."]));
  const { page } = await open("sandboxes");
  await textOf(card(page, "Live sandboxes")).toContain("No sandbox is live");
  const { id } = await api.post("sandboxes", { task: task.id });
  await soon(() => rowsOf(page, "Sandboxes")).toEqual([
    [id, "sandbox", "sample", expect.any(String), expect.any(String)],
  ]);
  await textOf(card(page, "Workers")).toMatch(/ready 0 \/ [\d,]+ 1 \/ [\d,]+/);
  await screenshot(page, "sandboxes");
  await api.send("DELETE", `sandboxes/${id}`);
  await textOf(card(page, "Live sandboxes")).toContain("No sandbox is live");
});
