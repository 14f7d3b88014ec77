import { expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { screenshot, soon } from "../support/browser.js";
import { openProctor } from "../support/control-plane.js";
import { providerServer } from "../support/provider-server.js";
import { jsonl, rowsFolder } from "../support/rows.js";
import { card, column, openViewer, rowsOf, textOf } from "../support/viewer.js";

const provider = await providerServer();
const { proctor } = await openProctor();
const { open } = await openViewer(proctor);

const rows = Array.from({ length: 12 }, (_, n) => ({ id: n, question: `${n} times 12`, answer: 12 * n }));
const task = await loadTask(rowsFolder({}, { "rows.jsonl": jsonl(...rows) }));
for (const [id, isRight] of Object.entries({ before: (n) => n < 4, after: (n) => n !== 1 && n < 10 })) {
  provider.script = ({ text }) => {
    const n = Number(/(\d+) times/.exec(text)[1]);
    const padding = "I checked it. ".repeat(20);
    return {
      text: `${12 * n + (isRight(n) ? 0 : 1)}. ${padding}${n === 7 ? "Abracadabra. " : ""}${padding}Done <b>${n}</b>.`,
    };
  };
  await proctor.run({ id, tasks: [task], agent: { model: "claude-haiku-4-5", temperature: 0.5 } });
}

test("a run shows its model, settings and cost, and each rollout's question, answer, target and verdict", async () => {
  const { page } = await open("runs/after?tab=rollouts");
  await textOf(page.getByRole("main")).toMatch(/Model claude-haiku-4-5 temperature 0.5 .*Cost \$0.00042/);
  await column(page, "Rollouts", 2).toEqual([
    "passed",
    "not passed",
    ...Array(8).fill("passed"),
    "not passed",
    "not passed",
  ]);
  expect((await rowsOf(page, "Rollouts"))[2].slice(-3)).toEqual([
    "What is 2 times 12?",
    expect.stringMatching(/Done <b>2<\/b>.$/),
    "24",
  ]);
  await screenshot(page, "rows");

  await page.getByRole("searchbox").fill("ABRACADABRA");
  await column(page, "Rollouts", 1).toEqual(["sums/7"]);
});

test("two runs are compared with a chart, and a task leads to its rollouts", async () => {
  const { page } = await open("runs");
  await textOf(page.getByRole("table")).toMatch(/after .*sums \(12 rows\) claude-haiku-4-5/);
  await screenshot(page, "runs-with-models");
  await page.getByRole("link", { name: "Compare" }).click();
  await page.getByLabel("Run A").selectOption("before");
  await page.getByLabel("Run B").selectOption("after");
  await textOf(card(page, "Difference")).toMatch(/B less A 0.417 ± 0.193 .*Paired tasks 12 Higher 6 Lower 1/);
  await soon(async () => (await page.locator(".paired circle").allTextContents()).sort()).toEqual([
    "2 tasks: 0 to 0",
    "3 tasks: 1 to 1",
    "6 tasks: 0 to 1",
    "sums/1: 1 to 0",
  ]);
  await screenshot(page, "compare");
  await page.getByRole("link", { name: "sums/1", exact: true }).click();
  await column(page, "Rollouts", 1).toEqual(["sums/1"]);
});
