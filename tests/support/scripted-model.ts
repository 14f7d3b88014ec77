import { providerServer } from "./provider-server.js";

export { KEY } from "./provider-server.js";

const stringsIn = (value) =>
  typeof value === "string" ? [value] : Object.values(value ?? {}).flatMap(stringsIn);

export const verdict = (isMet: boolean) =>
  JSON.stringify({ reason: "Because.", verdict: isMet ? "MET" : "UNMET" });

/** A judge on every provider. `reply` gets all the text of a request, and gives a text or an HTTP status. */
export async function scriptedModel() {
  const model = { reply: (_: string): string | number => verdict(true), requests: [] };
  (await providerServer()).script = ({ path, headers, body }) => {
    const text = stringsIn(body).join("\n");
    model.requests.push({ path, headers, text });
    const reply = model.reply(text);
    return typeof reply === "number" ? reply : { text: reply };
  };
  return model;
}
