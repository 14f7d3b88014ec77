import { join } from "node:path";
import { stringify } from "csv-stringify/sync";
import fc from "fast-check";
import { parquetWriteBuffer } from "hyparquet-writer";
import { describe, expect, test } from "vitest";
import { loadTask, loadTasks } from "../../src/index.js";
import { extract } from "../../src/task/pattern.js";
import { withRow } from "../../src/task/rows/choose-row.js";
import { readCsv } from "../../src/task/rows/read-csv.js";
import { CHUNK } from "../../src/task/rows/source.js";
import { folderOf } from "../support/folders.js";
import { jsonl, rowsFolder, SUMS } from "../support/rows.js";

/** Each row of a file as its task's name, prompt and first check. */
async function read(file: string, content: string | Buffer, config: object = {}) {
  const task = await loadTask(rowsFolder({ rows: { file, id: "id" }, ...config }, { [file]: content }));
  const found = [];
  for await (const batch of task.rows.read())
    for (const { name, prompt, row } of batch.map((raw) => withRow(task, raw)))
      found.push([name, prompt, Object.values(row.checks[0])[0]]);
  return found;
}

const EXPECTED = [
  ["sums/a", "What is 1+1?", 2],
  ["sums/b", "What is 2+2?", 4],
  ["sums/c", "What is 3+3?", 6],
];
const CSV = "id,question,answer\na,1+1,2\nb,2+2,4\nc,3+3,6\n";
const exactly = { grader: { checks: [{ exact_match: "{{answer}}" }] } };

test.each([
  [
    "JSON Lines with a byte-order mark, CRLF and blank lines",
    "rows.jsonl",
    `\ufeff${SUMS.replaceAll("\n", "\r\n\r\n")}`,
  ],
  ["JSON Lines without a last line end", "rows.ndjson", SUMS.trim()],
  ["CSV", "rows.csv", CSV],
  [
    "CSV from a spreadsheet",
    "rows.CSV",
    `\ufeffMy sums, 2026;;;\r\n;;;\r\n${CSV.replaceAll(",", ";").replaceAll("\n", ";\r\n;;;\r\n")}`,
  ],
  ["CSV with a title that is a column's name", "rows.csv", `answer\n\n${CSV}`],
  ["CSV that declares its delimiter", "rows.csv", `sep=|\n${CSV.replaceAll(",", "|")}`],
  [
    "CSV with spaces around its names, and a repeated header",
    "rows.csv",
    "id, question ,answer\na,1+1,2\nid,question,answer\nb,2+2, 4\nc,3+3,6",
  ],
  ["tabs in UTF-16", "rows.csv", Buffer.from(`\ufeff${CSV.replaceAll(",", "\t")}`, "utf16le")],
  [
    "CSV with capitals in its header, and spaces after its commas",
    "rows.csv",
    'ID, Question, ANSWER\na, "1+1", 2\nb, 2+2, ４\nc, 3+3, 6',
  ],
  ["CSV with old Mac line ends", "rows.csv", CSV.replaceAll("\n", "\r")],
  [
    "Parquet",
    "rows.parquet",
    Buffer.from(
      parquetWriteBuffer({
        rowGroupSize: 2,
        columnData: [
          { name: "id", data: ["a", "b", "c"], type: "STRING" },
          { name: "question", data: ["1+1", "2+2", "3+3"], type: "STRING" },
          { name: "answer", data: [2n, 4n, 6n], type: "INT64" },
        ],
      }),
    ),
  ],
])("%s reads as a clean file does", async (_, file, content) => {
  expect(await read(file, content)).toEqual(EXPECTED);
});

test("any cells survive a CSV with any delimiter", () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(
        fc.record({
          q: fc.string({ unit: fc.constantFrom(...'a,;|\t"\n é') }).map((text) => `x${text}`),
          a: fc.string(),
        }),
        { minLength: 1 },
      ),
      fc.constantFrom(",", ";", "\t", "|"),
      fc.constantFrom("\n", "\r\n"),
      fc.constantFrom([], ["q"], ["q", "a"]),
      async (rows, delimiter, record_delimiter, needed) => {
        const content = Buffer.from(
          stringify(rows, { header: true, delimiter, record_delimiter, quoted_match: /\n/ }),
        );
        const found = [];
        for await (const batch of readCsv({ name: "r.csv", content, needed }))
          found.push(...batch.map(({ json }) => JSON.parse(json)));
        expect(found).toEqual(rows);
      },
    ),
  ));

test("a character or a line end that straddles two chunks is read whole", async () => {
  for (const shift of [0, 1, 2, 3, 4, 5]) {
    const question = `${"x".repeat(CHUNK - 27 - shift)}é`;
    expect(await read("rows.csv", `id,question,answer\r\na,${question},2\r\nb,2+2,4\r\n`)).toEqual([
      ["sums/a", `What is ${question}?`, 2],
      EXPECTED[1],
    ]);
  }
});

test("a number keeps the digits that were typed", async () => {
  const rows = '{"id": 12345678901234567890, "question": 1e3, "answer": 3.10}\n';
  expect(await read("rows.jsonl", rows, exactly)).toEqual([
    ["sums/12345678901234567890", "What is 1e3?", "3.10"],
  ]);
});

test("a field is never expanded again", async () => {
  expect(await read("rows.jsonl", jsonl({ id: 1, question: "{{answer}} $& $(id)", answer: 2 }))).toEqual([
    ["sums/1", "What is {{answer}} $& $(id)?", 2],
  ]);
});

test("a part of a field, a nested field and a list can be used, and rows are numbered by default", async () => {
  const config = {
    task: { name: "sums", description: "{{ q.0 }}" },
    rows: { file: "rows.jsonl", derive: { number: { from: "answer", extract: "#### (.+)" } } },
  };
  const row = jsonl({ q: ["Why?"], answer: "It is 5.\n#### 1,250", names: ["a", "b"] });
  expect(
    await read("rows.jsonl", row, { ...config, grader: { checks: [{ numeric_match: "{{number}}" }] } }),
  ).toEqual([["sums/1", "Why?", 1250]]);
  expect(
    (await read("rows.jsonl", row, { ...config, grader: { checks: [{ contains_any: "{{names}}" }] } }))[0][2],
  ).toEqual(["a", "b"]);
});

test("a pattern gives its last match, in linear time", () => {
  expect([
    extract("#### 1\n#### 2\nBye", "^#### (.+)$"),
    extract("a 1 b 22", "\\d*"),
    extract("none", "\\d"),
  ]).toEqual(["2", "22", undefined]);
  expect(extract(`${"a".repeat(5000)}!`, "^(a+)+$")).toBeUndefined();
});

describe("a mistake is an error that names its place", () => {
  const good = { id: "a", question: "q", answer: 1 };
  test.each([
    [
      "rows.jsonl",
      jsonl(good, { id: "b", question: "q" }),
      /rows.jsonl:2: row 2 \(b\): it has no field "answer"/,
    ],
    [
      "rows.jsonl",
      jsonl(good, { ...good, id: "b", question: null }),
      /row 2 \(b\): it has no field "question"/,
    ],
    ["rows.jsonl", `${jsonl(good)}\n${jsonl(good)}`, /rows.jsonl:3: row 2 \(a\): it repeats the id of row 1/],
    ["rows.jsonl", `${jsonl(good)}{"id": `, /rows.jsonl:2: row 2: it is not valid JSON/],
    ["rows.jsonl", JSON.stringify([good]), /no list around them/],
    ["rows.jsonl", jsonl({ ...good, answer: "It is 5.\n#### 5" }), /not a number.*rows.derive/],
    ["rows.jsonl", "\n", /has no rows/],
    [
      "rows.csv",
      "id,question,answer\na,q,\n",
      /rows.csv:2: row 1 \(a\): its field "answer" is "", which is not a number/,
    ],
    ["rows.csv", 'id,question,answer\na,"two\nlines",1\nb,one, two,3\n', /rows.csv:4: this row has 4 cells/],
    ["rows.csv", 'id,question,answer\na,"open,1\n', /not valid CSV/],
    ["rows.csv", "id,question,anser\na,q,1\n", /no field "answer". It has "id", "question", "anser"/],
    ["rows.csv", "id,question,answer,answer\na,q,1,2\n", /"answer" twice/],
    ["rows.csv", "id;question;answer\na;q;1,250\n", /thousands or a fraction/],
    ["rows.csv", Buffer.from("id,question,answer\na,caf\xe9,1\n", "latin1"), /rows.csv:2: this is not UTF-8/],
    ["rows.parquet", "not parquet", /could not be read as Parquet/],
    ["rows.xlsx", "", /must end in/],
  ])("in %s: %j", async (file, content, message) => {
    await expect(read(file, content)).rejects.toThrow(message);
  });

  test.each([
    [{ grader: { command: "test {{answer}} = 2" } }, /never put into a command.*PROCTOR_ROW/],
    [{ grader: { checks: [{ bash: "echo {{question}}" }] } }, /never put into a command/],
    [{ rows: { file: "absent.csv" } }, /not in the task's folder. It has rows.jsonl/],
    [{ rows: { file: "rows.jsonl", ids: "id" } }, /no field "ids"/],
    [{ rows: { file: "rows.jsonl", files: "question" } }, /must be a map of paths to text/],
    [{ rows: undefined }, /the task has no rows/],
    [{ grader: { checks: [{ contains: "a", extract: "(" }] } }, /not a regular expression/],
  ])("in task.yaml: %j", async (config, message) => {
    await expect(loadTask(rowsFolder(config))).rejects.toThrow(message);
  });

  test("for a file that would leave the worktree, or a check that would pass anything", async () => {
    const escaping = rowsFolder(
      { rows: { file: "rows.jsonl", files: "files" } },
      { "rows.jsonl": jsonl({ ...good, files: { "a/../../b": "" } }) },
    );
    await expect(loadTask(escaping)).rejects.toThrow("not that of a file inside the worktree");
    await expect(read("rows.jsonl", jsonl({ ...good, answer: " " }), exactly)).rejects.toThrow("is empty");
  });

  test("for a file of rows that is run by itself", async () => {
    const folder = folderOf({ "qa.jsonl": SUMS, "qa.csv": CSV });
    for (const file of ["qa.jsonl", "qa.csv"])
      await expect(loadTasks(join(folder, file))).rejects.toThrow("rows.file");
  });
});

test("the rows are in no part of the task that the agent gets, even inside seed/", async () => {
  const task = await loadTask(
    rowsFolder(
      { rows: { file: "seed/data.jsonl" } },
      { "seed/data.jsonl": SUMS, "seed/a": "", Dockerfile: "FROM proctor/base\nCOPY . /x\n" },
    ),
  );
  expect(
    [...task.seed, ...task.dockerfile.context].filter(({ path }) => path.endsWith("data.jsonl")),
  ).toEqual([]);
});

test("a file outside the task needs permission", async () => {
  const [one, other] = [SUMS, SUMS.replace("1+1", "0+2")].map((text) => folderOf({ "rows.jsonl": text }));
  const load = (outside, allowPath) =>
    loadTask(rowsFolder({ rows: { file: join(outside, "rows.jsonl") } }), { allowPath, row: "1" });
  await expect(load(one, [])).rejects.toThrow("--allow-path");
  expect([(await load(one, [one])).prompt, (await load(other, [other])).prompt]).toEqual([
    "What is 1+1?",
    "What is 0+2?",
  ]);
});
