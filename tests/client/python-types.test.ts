import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { PYTHON_TYPES, pythonTypes } from "../../scripts/python-types.js";

test("the Python client's types match the OpenAPI document, as `npm run python-types` writes them", async () => {
  expect(readFileSync(PYTHON_TYPES, "utf8")).toBe(await pythonTypes());
});
