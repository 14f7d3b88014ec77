import { describe, expect, test } from "vitest";
import { textOf } from "../../src/index.js";
import { newClient } from "../support/api.js";
import { openProctor } from "../support/control-plane.js";
import { openDoors } from "../support/doors.js";
import { imageOf, nodeImage, pythonServersImage } from "../support/images.js";
import { webServer } from "../support/web-server.js";

const { proctor, lines } = await openProctor();
const doors = await openDoors(proctor, lines);
const everything = await imageOf(
  proctor,
  [
    "RUN npm install --silent --prefix /tmp/app @modelcontextprotocol/server-everything@2026.8.31",
    'ENTRYPOINT ["/tmp/app/node_modules/.bin/mcp-server-everything"]',
  ],
  {},
  await nodeImage(proctor),
);
const python = await pythonServersImage(proctor);
const allowed = await webServer((_, response) => response.end("Plain words."));
const denied = await webServer((_, response) => response.end("Reached."));

describe.each(Object.entries(doors))("by %s", (_, open) => {
  test("server-everything's tools, prompts, resources, progress and requests to the client all pass", async () => {
    const client = newClient({ capabilities: { sampling: {}, elicitation: {} } });
    client.setRequestHandler("sampling/createMessage", () => ({
      role: "assistant",
      model: "m",
      content: { type: "text", text: "Sampled." },
    }));
    client.setRequestHandler("elicitation/create", () => ({
      action: "accept",
      content: { name: "Elicited" },
    }));
    await using _door = await open(everything, {}, client);
    const call = async (name, args = {}, options = {}) =>
      textOf(await client.callTool({ name, arguments: args }, options));

    expect(await call("get-sum", { a: 2, b: 3 })).toContain("5");
    expect(
      JSON.stringify(await client.getPrompt({ name: "args-prompt", arguments: { city: "Oslo" } })),
    ).toContain("Oslo");
    const [{ uri }] = (await client.listResources()).resources;
    expect((await client.readResource({ uri })).contents).toMatchObject([{ uri }]);
    const steps = [];
    await call(
      "trigger-long-running-operation",
      { duration: 0.3, steps: 3 },
      { onprogress: ({ progress }) => steps.push(progress) },
    );
    expect(steps.slice(0, 2)).toEqual([1, 2]);
    expect(await call("trigger-sampling-request", { prompt: "Hi" })).toContain("Sampled.");
    expect(await call("trigger-elicitation-request")).toContain("Elicited");
  });

  test("mcp-server-time converts a time", async () => {
    await using door = await open(python);
    const args = { source_timezone: "UTC", time: "12:00", target_timezone: "Asia/Tokyo" };
    expect(textOf(await door.client.callTool({ name: "convert_time", arguments: args }))).toContain(
      "T21:00:00+09:00",
    );
  });

  test("mcp-server-fetch reaches an allowed server and not a denied one", async () => {
    await using door = await open(python, {
      command: ["mcp-server-fetch", "--allow-private-ips"],
      network: { allow: [allowed.host] },
    });
    const get = (url) => door.client.callTool({ name: "fetch", arguments: { url, raw: true } });
    expect(textOf(await get(allowed.url))).toContain("Plain words.");
    expect(await get(denied.url)).toMatchObject({ isError: true });
    expect(denied.paths).toEqual([]);
    await expect.poll(door.log).toContain(`${denied.host} denied`);
  });
});
