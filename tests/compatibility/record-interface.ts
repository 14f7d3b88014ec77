// Records what a built checkout offers to programs. It needs an engine.
// Usage: npx tsx tests/compatibility/record-interface.ts CHECKOUT RELEASE

import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { describeCommands } from "./interface/commands.js";
import { describeInSandbox } from "./interface/in-sandbox.js";
import { describeErrors, describeLibrary } from "./interface/library.js";
import { writeRecord } from "./interface/records.js";
import { describeRoutes } from "./interface/routes.js";
import { compact } from "./interface/shapes.js";
import { describeTaskSettings } from "./interface/task-settings.js";

const [path, release] = process.argv.slice(2);
if (!release) throw new Error("Give the path of a built checkout, and the name of its release.");
const checkout = realpathSync(path);
const scratch = mkdtempSync(join(tmpdir(), "proctor-record-"));
try {
  const library = await describeLibrary(checkout);
  const parts = {
    library,
    errors: await describeErrors(checkout, library),
    commands: await describeCommands(checkout),
    routes: await describeRoutes(checkout, join(scratch, "routes")),
    ...(await describeInSandbox(checkout, scratch)),
  };
  writeRecord(release, "task-settings", await describeTaskSettings(checkout, scratch, library));
  for (const [part, shapes] of Object.entries(parts)) writeRecord(release, part, compact(shapes));
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
