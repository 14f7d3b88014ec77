import { expect, test } from "vitest";
import { hasDefaultBridge } from "../../src/engine/default-bridge.js";

test("a Compose project's network is not taken for the engine's default bridge", () => {
  const networks = [
    { Name: "host", Driver: "host" },
    { Name: "shop_default", Driver: "bridge" },
  ];
  expect(hasDefaultBridge(networks)).toBe(false);
  expect(hasDefaultBridge([...networks, { Name: "bridge", Driver: "bridge" }])).toBe(true);
});
