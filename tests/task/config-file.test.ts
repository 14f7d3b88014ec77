import fc from "fast-check";
import { expect, test } from "vitest";
import { ProctorError } from "../../src/errors.js";
import { parseConfigFile } from "../../src/task/config-file.js";

const HEAD = "task:\n  name: café\n  description: |\n    One.\n    Two.\n";
const parse = (text: string | Buffer, set = []) => parseConfigFile(Buffer.from(text), "t/task.yaml", set);

test("only a name and a description are required", () => {
  expect(parse(HEAD).config).toMatchObject({
    environment: { cpus: 1, memory: 2 ** 30, pids: 512, network: "none" },
    grader: { timeout: 300, direction: "maximize", private: [], args: {} },
  });
});

test.each([
  ["a byte-order mark", Buffer.from(`\uFEFF${HEAD}`)],
  ["CRLF", Buffer.from(HEAD.replaceAll("\n", "\r\n"))],
  ["UTF-16LE", Buffer.from(`\uFEFF${HEAD}`, "utf16le")],
  ["UTF-16BE", Buffer.from(`\uFEFF${HEAD}`, "utf16le").swap16()],
  ["UTF-16 without a mark", Buffer.from(HEAD, "utf16le")],
])("a file with %s reads as a clean one", (_, bytes) => {
  expect(parse(bytes).config.task).toEqual({ name: "café", description: "One.\nTwo.\n", tips: "" });
});

test("a legacy code page is refused with its line, not guessed at", () => {
  expect(() => parse(Buffer.from(HEAD, "latin1"))).toThrow("t/task.yaml:2: this is not UTF-8");
});

test.each([
  [
    "grader:\n  timeout: soon\n",
    't/task.yaml:7: grader.timeout must be a number of seconds, or a duration such as 90s, 10m or 1h30m, not "soon".',
  ],
  ["grader:\n  timeout: -1\n", "t/task.yaml:7: grader.timeout must be at least 0, not -1."],
  ["grader:\n  timeout: .inf\n", "t/task.yaml:7: grader.timeout must be a number, not Infinity."],
  ["grader:\n  direction: up\n", 't/task.yaml:7: grader.direction must be maximize or minimize, not "up".'],
  ["grader:\n  private:\n    - a\n    - ../b\n", "t/task.yaml:9: grader.private[1] must be a path inside"],
  ["grader:\n  private: [/etc/passwd]\n", "t/task.yaml:7: grader.private[0] must be a path inside"],
  ["environment:\n  memory: 512\n", "t/task.yaml:7: environment.memory must be a size of 32m or more"],
  ['environment:\n  image: "a\\nRUN b"\n', "t/task.yaml:7: environment.image must be an image's name"],
  ["workspace:\n  setup: make\n", 't/task.yaml:7: workspace.setup must be a list, not "make".'],
  ["grader:\n\ttimeout: 1\n", "t/task.yaml:7: this is not valid YAML"],
  ["task: again\n", "t/task.yaml:6: this is not valid YAML"],
  [`grader:\n  args: {a: ${"[".repeat(40)}${"]".repeat(40)}}\n`, "may nest 32 deep at most"],
  ["grader:\n  args: &loop {a: *loop}\n", "t/task.yaml:1: "],
])("%j is refused with its file, line and field", (tail, message) => {
  expect(() => parse(HEAD + tail)).toThrow(message);
});

test("a missing field is reported with the misspelling that caused it", () => {
  expect(() => parse("# a task\ntask:\n  name: a\n  descripton: b\n")).toThrow(
    /task.yaml:2: task.description is required.\n.*task.yaml:4: task.descripton .* nearest is task.description/,
  );
});

test("unknown keys warn with the nearest known name, and CORAL's own keys do not", () => {
  const { warnings } = parse(
    `${HEAD}grader:\n  timeot: 5\n  args: {any: 1}\nmemory: 2g\nagents: {model: m}\nrun: {ui: true}\n`,
  );
  expect(warnings).toEqual([
    "t/task.yaml:7: grader.timeot is not a known key, and is ignored. The nearest is grader.timeout.",
    "t/task.yaml:9: memory is not a known key, and is ignored. The nearest is environment.memory.",
  ]);
});

test("quoted numbers, empty sections, numeric names and Windows paths are understood", () => {
  const { config } = parse(
    'task: {name: 2048, description: d}\nworkspace:\ngrader: {timeout: "60", private: [.\\a\\b\\]}',
  );
  expect(config).toMatchObject({ task: { name: "2048" }, grader: { timeout: 60, private: ["a/b"] } });
});

test("memory takes the usual spellings of a size", () => {
  const units = fc.constantFrom(["m", 20], ["MB", 20], ["Mi", 20], [" MiB", 20], ["g", 30], ["GiB", 30]);
  fc.assert(
    fc.property(fc.integer({ min: 32, max: 4096 }), units, (count, [unit, power]) => {
      expect(parse(HEAD, [`environment.memory=${count}${unit}`]).config.environment.memory).toBe(
        count * 2 ** power,
      );
    }),
  );
});

test("--set takes YAML, and is blamed for its own mistakes", () => {
  const { config } = parse(HEAD, ["workspace.setup=[a, b=c]", "grader.args.n=3"]);
  expect(config).toMatchObject({ workspace: { setup: ["a", "b=c"] }, grader: { args: { n: 3 } } });
  expect(() => parse(HEAD, ["grader.timeout=x"])).toThrow(
    "--set grader.timeout=x: grader.timeout must be a number",
  );
  expect(() => parse(HEAD, ["grader.timeout"])).toThrow("write it as key.path=value");
  expect(() => parse(HEAD, ["__proto__.x=1"])).toThrow("write it as key.path=value");
  expect(() => parse(HEAD, ["task.name.x=1"])).toThrow("name is not a map");
});

test("whatever the file holds, the result is a config or an error that names the file", () => {
  const value = fc
    .json()
    .map((json) => `${HEAD}environment: ${json}\ngrader: {private: ${json}, timeout: ${json}}`);
  fc.assert(
    fc.property(fc.oneof(fc.uint8Array(), fc.string(), value), (content) => {
      try {
        expect(parse(Buffer.from(content)).config.task.name).toBe("café");
      } catch (error) {
        expect(error).toBeInstanceOf(ProctorError);
        expect(error.message).toMatch(/^t\/task\.yaml:\d+: /);
      }
    }),
  );
});

const checkOf = (check: string, set = []) =>
  parse(`${HEAD}grader:\n  checks:\n    - ${check}\n`, set).config.grader.checks[0];
const spellings = fc.oneof(
  fc.stringMatching(/^[+-]?\d{1,22}(\.\d{0,4})?(e[+-]?\d)?$/),
  fc.constantFrom(
    "3.10",
    "02134",
    "0x1F",
    "0o17",
    ".5",
    ".inf",
    ".NaN",
    "true",
    "False",
    "TRUE",
    "2024-01-02",
    "1:30",
  ),
);

test("a field of text keeps what was typed, in the file and in --set", () => {
  fc.assert(
    fc.property(spellings, (typed) => {
      expect(checkOf(`exact_match: ${typed}`).exact_match).toBe(typed);
      expect(checkOf(`contains_any: [${typed}, x]`).contains_any).toEqual([typed, "x"]);
      expect(checkOf(`judge: [[${typed}, 1e0]]`).judge).toEqual([[typed, 1]]);
      expect(checkOf("contains: x", [`grader.checks.0.contains=${typed}`]).contains).toBe(typed);
      const services = `environment:\n  services:\n    db: { image: db, healthcheck: False, env: { A: ${typed} } }\n`;
      expect(parse(HEAD + services).config.environment.services.db).toMatchObject({
        env: { A: typed },
        healthcheck: false,
      });
    }),
  );
});

test("numbers and booleans stay so where the schema wants them, also through an alias", () => {
  const { grader } = parse(
    `${HEAD}grader:\n  live: True\n  args: { v: &v 3.10, on: TRUE }\n  checks:\n    - { contains: *v, weight: *v }\n    - { numeric_match: 1e3, tolerance: .5 }\n`,
  ).config;
  expect(grader).toMatchObject({
    live: true,
    args: { v: 3.1, on: true },
    checks: [
      { contains: "3.10", weight: 3.1 },
      { numeric_match: 1000, tolerance: 0.5 },
    ],
  });
  expect(() => parse(`${HEAD}grader:\n  live: 1.0\n`)).toThrow("grader.live must be true or false, not 1.");
});

test.each([
  ["10m", 600],
  ["1h 30m", 5400],
  ["90 s", 90],
  ['"45"', 45],
  ["0.50", 0.5],
])("a timeout of %s is %d seconds", (typed, seconds) => {
  expect(parse(`${HEAD}grader:\n  timeout: ${typed}\n`).config.grader.timeout).toBe(seconds);
});

test("a no-break space is named, in an error or in a warning", () => {
  const hint = "Line 7 has a no-break space (U+00A0)";
  expect(() => parse(`${HEAD}grader:\n  timeout:\u00a05\n`)).toThrow(hint);
  expect(parse(`${HEAD}grader:\n\u00a0\u00a0timeout: 5\n`).warnings.join()).toContain(hint);
  expect(parse(`${HEAD}    Note:\u00a0this is text.\n`).warnings).toEqual([]);
});

test.each([
  ["[".repeat(800_000), "may nest 32 deep at most"],
  ["- ".repeat(400_000), "may nest 32 deep at most"],
  [`${HEAD}x: [${Array.from({ length: 1001 }, (_, n) => `&a${n} 1, *a${n}`)}]`, "more than 1000 aliases"],
  [`${HEAD}  name: again\n`, "t/task.yaml:6: this is not valid YAML: the key name is there twice"],
  [`${HEAD}---\nmore: 1\n`, "t/task.yaml:6: this is not valid YAML: a second document"],
])("a file past a limit is refused by name (%#)", (text, message) => {
  expect(() => parse(text)).toThrow(message);
});

test("a text that needs quotes is told so", () => {
  const withCheck = (check: string) => parse(`${HEAD}grader:\n  checks:\n    - ${check}\n`);
  expect(withCheck("contains: issue #12").warnings).toEqual([
    expect.stringContaining(':8: contains is cut at its "#"'),
  ]);
  expect(withCheck("contains: issue # a comment").warnings).toEqual([]);
  for (const check of ["exact_match: {{a}}", "contains: x\n      extract: #### (.+)", "contains: this: that"])
    expect(() => withCheck(check)).toThrow(/put quotes around it/i);
  expect(() => withCheck("numeric_match: 1,000")).toThrow("must be a number with no separator");
  expect(checkOf("numeric_match: 12345678901234567890").numeric_match).toBe("12345678901234567890");
});
