import { describe, expect, test } from "vitest";
import { folderOf } from "../support/folders.js";
import { THIS_CHECKOUT } from "./checkout.js";
import { describeInSandbox } from "./interface/in-sandbox.js";
import { readRecord, recordedReleases } from "./interface/records.js";
import { breakingChanges } from "./interface/shapes.js";

const today = await describeInSandbox(THIS_CHECKOUT, folderOf());

describe.each(recordedReleases())("a program written against %s", (release) => {
  test.each([
    ["command, argument and flag inside a sandbox", "sandbox-commands"],
    ["name and parameter of the Python client", "python-client"],
  ])("still finds every %s", (_, part) => {
    expect(breakingChanges(readRecord(release, part), today[part])).toEqual([]);
  });
});
