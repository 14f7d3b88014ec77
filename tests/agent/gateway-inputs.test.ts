import { expect, test } from "vitest";
import { NewInputs } from "../../src/agent/gateway-inputs.js";

const images = [{ mimeType: "image/png", data: "AAAA" }];

test.each([
  {
    messages: [
      {
        role: "user",
        content: [
          {
            type: "tool_result",
            tool_use_id: "c",
            content: [{ type: "image", source: { media_type: "image/png", data: "AAAA" } }],
          },
        ],
      },
    ],
  },
  {
    input: [
      {
        type: "function_call_output",
        call_id: "c",
        output: [{ type: "input_image", image_url: "data:image/png;base64,AAAA" }],
      },
    ],
  },
  {
    messages: [
      { role: "user", content: [{ type: "image_url", image_url: { url: "data:image/png;base64,AAAA" } }] },
    ],
  },
  {
    contents: [
      { role: "user", parts: [{ functionResponse: { name: "t", parts: [{ inlineData: images[0] }] } }] },
    ],
  },
])("an image in a request is recorded: %j", (body) => {
  expect(new NewInputs().of(body)).toMatchObject([{ images }]);
});

test("a message that is sent again is new only if the provider keeps the conversation", () => {
  const inputs = new NewInputs();
  const bodies = [
    {},
    {},
    { previous_response_id: "a" },
    { previous_response_id: "b" },
    { previous_response_id: "b" },
  ];
  expect(bodies.map((body) => inputs.of({ ...body, input: "Go on." }).length)).toEqual([1, 0, 1, 1, 0]);
});

test("a system prompt that differs only in Claude Code's nonce is recorded once", () => {
  const inputs = new NewInputs();
  expect(["cch=1a; Hi", "cch=2b; Hi", "cch=3c; Bye"].map((system) => inputs.of({ system }).length)).toEqual([
    1, 0, 1,
  ]);
});
