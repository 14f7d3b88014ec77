// A supervisor with two specialists. Each call of a specialist gets a fresh conversation and a fresh sandbox.
// After `npm run setup`, with the provider's key set: node examples/supervisor.mjs claude-sonnet-4-5
import { AgentTool, createAgent, Environment, evalOnly, numericMatch, z } from "proctor";

const model = process.argv[2] ?? "claude-sonnet-4-5";
const LATENCIES = [95, 310, 120, 88, 1400, 131, 117];
const MEDIAN = 120;

const programmer = new Environment("programmer").connectSandbox();
const writeProgram = programmer.scenario(
  "write_program",
  {
    description: "Writes and tries a Python program that reads stdin. Answers with its source.",
    input: z.object({ specification: z.string() }),
  },
  async function* ({ specification }, { sandbox }) {
    yield `Write main.py, try it, and answer with its source alone. ${specification}`;
    const { exitCode } = await sandbox.exec("python3 main.py", { stdin: "1\n2\n", timeout: 10 });
    yield exitCode === 0;
  },
);

const analyst = new Environment("analyst").connectSandbox();
const analyse = analyst.scenario(
  "analyse_latencies",
  {
    description: "Runs a program on today's latencies, one number to a line, and answers with the figure.",
    input: z.object({ program: z.string(), question: z.string(), expected: evalOnly(z.number()) }),
  },
  async function* ({ program, question, expected }, { sandbox }) {
    await sandbox.files.write("main.py", program);
    await sandbox.files.write("latencies.txt", `${LATENCIES.join("\n")}\n`);
    yield numericMatch(yield `The data is in latencies.txt, and main.py may help. ${question}`, expected);
  },
);

const supervisor = new Environment("supervisor");
new AgentTool(writeProgram(), { agent: model }).addTo(supervisor);
new AgentTool(analyse().with({ expected: MEDIAN }), { agent: model }).addTo(supervisor);
const report = supervisor.scenario("report", {}, async function* () {
  yield numericMatch(
    yield "Have a program written and run that finds today's median latency. Answer with the number.",
    MEDIAN,
  );
});

const { answer, reward } = await createAgent(model, { maxTokens: 200_000 }).run(report(), {
  onEvent: ({ type, data }) =>
    type === "tool.agent.output" && console.log(`${data.tool}: ${data.status}, reward ${data.reward}`),
});
console.log(`Answer: ${answer.trim()}\nReward: ${reward}`);
