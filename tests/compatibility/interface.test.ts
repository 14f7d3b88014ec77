import { describe, expect, test } from "vitest";
import { loadTask } from "../../src/index.js";
import { folderOf } from "../support/folders.js";
import { THIS_CHECKOUT } from "./checkout.js";
import { describeCommands } from "./interface/commands.js";
import { describeErrors, describeLibrary } from "./interface/library.js";
import { readRecord, recordedReleases } from "./interface/records.js";
import { describeRoutes } from "./interface/routes.js";
import { breakingChanges } from "./interface/shapes.js";
import { writeSample } from "./interface/task-settings.js";

// These tests read dist/, so build first. In a path, `(0)` is the first argument and `()` is the result.

const library = await describeLibrary(THIS_CHECKOUT);

describe.each(recordedReleases())("a program written against %s", (release) => {
  test.each([
    ["export, member and option", "library", async () => library],
    ["error code", "errors", () => describeErrors(THIS_CHECKOUT, library)],
    ["command, argument and flag", "commands", () => describeCommands(THIS_CHECKOUT)],
    ["route, parameter and field", "routes", () => describeRoutes(THIS_CHECKOUT, folderOf())],
  ])("still finds every %s", async (_, part, describeToday) => {
    expect(breakingChanges(readRecord(release, part), await describeToday())).toEqual([]);
  });

  test.each(readRecord(release, "task-settings"))(
    "gets the same settings from a task.yaml with $name",
    async ({ settings, config, warnings }) => {
      const task = await loadTask(writeSample(folderOf(), settings));
      expect(task.config).toMatchObject(config);
      // A key that is no longer known would be one more warning.
      expect(task.warnings.length, task.warnings.join("\n")).toBeLessThanOrEqual(warnings);
    },
  );
});
