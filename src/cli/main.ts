#!/usr/bin/env node
import { CommanderError } from "commander";
import { createProgram } from "./program.js";

// A reader that has seen enough, such as `head`, is no error.
process.stdout.on("error", () => {});
process.stderr.on("error", () => {});

try {
  await createProgram().parseAsync();
} catch (error) {
  const isUsage = error instanceof CommanderError;
  if (!isUsage || error.exitCode !== 0) {
    const { reportFailure } = await import("./report-failure.js");
    process.exitCode = reportFailure(error, { json: process.argv.includes("--json"), isUsage });
  }
}
