import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { pythonTypes } from "../../scripts/python-types.js";

test("the Python client's types match the OpenAPI document, as `npm run python-types` writes them", async () => {
  for (const { path, text } of await pythonTypes()) expect(readFileSync(path, "utf8")).toBe(text);
});
