import fc from "fast-check";
import { expect, test } from "vitest";
import { encodeAnswer, NameTable, parseQuery } from "../../src/sandbox/dns.js";

function queryOf(labels: string[], type = 1): Buffer {
  const name = labels.flatMap((label) => [label.length, ...Buffer.from(label, "latin1")]);
  return Buffer.from([0xab, 0xcd, 1, 0, 0, 1, 0, 0, 0, 0, 0, 1, ...name, 0, 0, type, 0, 1]);
}

const labels = fc.array(fc.stringMatching(/^[a-zA-Z][\w-]{0,40}$/), { minLength: 1, maxLength: 5 });

test("an answer repeats the question, and has the address if there is one", () => {
  fc.assert(
    fc.property(labels, fc.constantFrom(1, 16, 28), fc.uint8Array(), (parts, type, additional) => {
      const sent = queryOf(parts, type);
      const query = parseQuery(Buffer.concat([sent, additional]));
      expect(query).toMatchObject({ name: parts.join(".").toLowerCase(), wantsAddress: type === 1 });
      const [found, missing] = [encodeAnswer(query, "found", 0xc6120105), encodeAnswer(query, "missing")];
      expect(found.toString("hex", 0, 12)).toBe("abcd81800001000100000000");
      expect([...found.subarray(-4)]).toEqual([198, 18, 1, 5]);
      expect(missing.toString("hex")).toBe(`abcd81830001000000000000${sent.toString("hex", 12)}`);
    }),
  );
});

test("a damaged query gives nothing, or a name that a URL reads as that same name", () => {
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  fc.assert(
    fc.property(labels, damage, fc.nat(300), (parts, changes, length) => {
      const message = queryOf(parts);
      for (const [at, byte] of changes) message[at % message.length] = byte;
      const { name } = parseQuery(message.subarray(0, length)) ?? {};
      if (name) expect(new URL(`tcp://${name}:1`).hostname).toBe(name);
    }),
    { numRuns: 500 },
  );
  for (const parts of [[], ["10", "0", "0", "1"], ["0x7f000001"], ["a.b", "test"], ["a@b"]])
    expect(parseQuery(queryOf(parts)).name).toBeUndefined();
});

test("a name keeps its address, and a flood of names takes the addresses of the oldest", () => {
  const table = new NameTable();
  const first = table.addressOf("first");
  expect([table.addressOf("first"), table.nameOf(first), table.nameOf(first + 1)]).toEqual([
    first,
    "first",
    undefined,
  ]);
  const flood = Array.from({ length: 20_000 }, (_, index) => table.addressOf(`name${index}`));
  expect(new Set(flood).size).toBe(16_384);
  expect(table.nameOf(table.addressOf("first"))).toBe("first");
});
