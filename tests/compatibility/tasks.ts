// The tasks in the stored runs. They use no image but `proctor/base`, and no network.
// Each solution earns a score that needs all of the task's stored parts, and that no other task earns.

export interface SampleTask {
  files: Record<string, string>;
  /** What the `oracle` agent earns. */
  score: number;
  /** The first version of the store's schema whose release could run it. */
  since?: number;
  /** A file of HUD's to load, in place of the folder. */
  file?: string;
  options?: { images?: Record<string, string>; set?: string[] };
}

/** An MCP server on stdio. It has a counter, and a scenario by HUD's protocol that grades the count. */
const SERVER = `
import json, sys
state = {"count": 0}
def call(name):
    state["count"] += name == "count"
    return json.dumps({"reward": state["count"] / 100})
for line in sys.stdin:
    message = json.loads(line)
    method, params = message.get("method"), message.get("params", {})
    if "id" not in message: continue
    result = {}
    if method == "initialize":
        result = {"protocolVersion": params["protocolVersion"], "capabilities": {"tools": {}, "prompts": {}, "resources": {}}, "serverInfo": {"name": "counter", "version": "1"}}
    if method == "tools/list":
        result = {"tools": [{"name": name, "inputSchema": {"type": "object"}} for name in ["count", "evaluate", "_hud_submit"]]}
    if method == "tools/call": result = {"content": [{"type": "text", "text": call(params["name"])}]}
    if method == "prompts/list": result = {"prompts": [{"name": "counter:raise"}]}
    if method == "prompts/get":
        state["count"] = int(params["arguments"]["start"])
        result = {"messages": [{"role": "user", "content": {"type": "text", "text": "Count once."}}]}
    if method == "resources/read": result = {"contents": [{"uri": params["uri"], "text": call("evaluate")}]}
    print(json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}), flush=True)
`;

export const TOOLS = { image: "proctor/base", command: ["python3", "-c", SERVER] };

const native = (name: string, config: object, files: Record<string, string> = {}) => ({
  "task.yaml": JSON.stringify({
    task: { name, description: "Raise the value.", tips: "Édit it ✓" },
    ...config,
  }),
  "seed/value.txt": "1\n",
  "solution/solve.sh": "echo $(($(cat value.txt) + 1)) > value.txt\n",
  ...files,
});

const PYTHON_GRADER = `from pathlib import Path
from coral.grader import TaskGrader

class Grader(TaskGrader):
    def evaluate(self):
        value = int(Path(self.codebase_path, "value.txt").read_text())
        (self.eval_logs_dir / "value.log").write_text(f"The value was {value}.")
        print("Graded", value)
        return self.score(value + int(self.read_eval("bonus.txt")) + self.args["offset"], "Added.")
`;

const REWARD = "/logs/verifier/reward.txt";
const AS_ROOT = "FROM proctor/base\nUSER root\nWORKDIR /app\n";
const harbor = (toml: string, files: Record<string, string>) => ({
  "task.toml": toml,
  "environment/Dockerfile": `${AS_ROOT}COPY given /app/given\n`,
  "environment/given": "0.",
  ...files,
});

export const TASKS: Record<string, SampleTask> = {
  command: {
    score: 432,
    files: native(
      "command",
      {
        workspace: { setup: ["printf 3 > /tmp/set-up"] },
        grader: {
          command: 'cat "$PROCTOR_PRIVATE/hundreds" /tmp/set-up value.txt > "$PROCTOR_RESULT"',
          private: ["hundreds"],
        },
      },
      { hundreds: "4" },
    ),
  },
  dockerfile: {
    score: 52,
    files: native(
      "dockerfile",
      { grader: { command: 'cat /opt/tens value.txt > "$PROCTOR_RESULT"', direction: "minimize" } },
      { Dockerfile: "FROM proctor/base\nCOPY tens /opt/tens\n", tens: "5" },
    ),
  },
  checks: {
    score: 0.75,
    files: native("checks", {
      grader: {
        checks: [
          { numeric_match: 2, file: "value.txt", weight: 2 },
          { any: [{ bash: "false" }, { bash: "grep -qx 2 value.txt" }] },
          { name: "unmet", contains: "nine", file: "value.txt" },
        ],
      },
    }),
  },
  script: {
    score: 0.875,
    files: native(
      "script",
      { grader: { entrypoint: "grade.ts", private: ["expected.ts"] } },
      {
        "expected.ts": "export const expected: number = 2;\n",
        "grade.ts": `import { BashGrader, Grade } from "proctor";
import { expected } from "./expected.js";
export default () =>
  Grade.gather(BashGrader.grade({ command: "grep -qx " + expected + " value.txt", weight: 7 }), { name: "unmet", value: 0 });
`,
      },
    ),
  },
  "coral-file": {
    score: 122,
    files: native(
      "coral-file",
      { grader: { args: { offset: 100 } } },
      { "eval/grader.py": PYTHON_GRADER, "eval/bonus.txt": "20" },
    ),
  },
  "coral-entrypoint": {
    score: 232,
    files: native(
      "coral-entrypoint",
      { grader: { entrypoint: "adding:Grader", setup: ["test -e adding.py"], args: { offset: 200 } } },
      { "adding.py": PYTHON_GRADER, "eval/bonus.txt": "30" },
    ),
  },
  "hud-v4": {
    score: 0.02,
    file: "task.json",
    files: {
      "task.json": JSON.stringify({
        id: "hud-v4",
        prompt: "Count once.",
        mcp_config: { counter: { command: "docker", args: ["run", "-i", TOOLS.image, ...TOOLS.command] } },
        setup_tool: { name: "count" },
        evaluate_tool: { name: "evaluate" },
        integration_test_tool: { name: "count" },
      }),
    },
  },
  "hud-v5": {
    score: 0.41,
    file: "task.json",
    options: { images: { counter: TOOLS.image }, set: [`environment.tools=${JSON.stringify([TOOLS])}`] },
    files: {
      "task.json": JSON.stringify({
        slug: "hud-v5",
        env: { name: "counter" },
        scenario: "raise",
        args: { start: 40 },
        validation: [{ name: "count" }],
      }),
    },
  },
  service: {
    since: 2,
    score: 61,
    files: native(
      "service",
      {
        environment: { services: { web: { build: "web", ports: [8000], cpus: 0.5, memory: "128m" } } },
        grader: { command: '(curl -fs web:8000/tens; cat value.txt) > "$PROCTOR_RESULT"' },
      },
      {
        "solution/solve.sh": "curl -fs web:8000/ones > value.txt\n",
        "seed/value.txt": "0\n",
        "web/Dockerfile":
          'FROM proctor/base\nCOPY tens ones /srv/\nCMD ["python3", "-m", "http.server", "-d", "/srv"]\n',
        "web/tens": "6",
        "web/ones": "1",
      },
    ),
  },
  "harbor-single": {
    since: 2,
    score: 0.125,
    options: { images: { "example/base:1": "proctor/base" } },
    files: harbor('[solution]\nenv = { FIRST = "1" }\n[verifier]\nenv = { LAST = "5" }\n', {
      "instruction.md": "Extend the given number in /etc/value.\n",
      "environment/Dockerfile": "FROM example/base:1\nUSER root\nWORKDIR /app\nCOPY given /app/given\n",
      "solution/solve.sh": 'printf %s "$(cat given)$FIRST" > /etc/value\n',
      "tests/middle": "2",
      "tests/test.sh": `echo "$(cat /etc/value /tests/middle)$LAST" > ${REWARD}\n`,
    }),
  },
  "harbor-steps": {
    since: 2,
    score: 0.375,
    files: harbor('[[steps]]\nname = "one"\nmin_reward = 0.5\n[[steps]]\nname = "two"\n', {
      "tests/test.sh": `cp /app/value ${REWARD}\n`,
      "steps/one/instruction.md": "Write a half.\n",
      "steps/one/solution/solve.sh": 'echo "$(cat given)5" > value\n',
      "steps/two/instruction.md": "Write a quarter.\n",
      "steps/two/workdir/brought": "25",
      "steps/two/workdir/setup.sh": "mv brought digits\n",
      "steps/two/solution/solve.sh": "cat given digits > second\n",
      "steps/two/tests/test.sh": `cp /app/second ${REWARD}\n`,
    }),
  },
  "harbor-separate": {
    since: 2,
    score: 0.625,
    files: harbor(
      'artifacts = ["/app/out", "/tmp/hooked"]\n[verifier]\nenvironment_mode = "separate"\n[[verifier.collect]]\ncommand = "printf 2 > /tmp/hooked"\n',
      {
        "instruction.md": "Extend the given number in out/value.\n",
        "solution/solve.sh": 'mkdir out; printf %s "$(cat given)6" > out/value\n',
        "tests/Dockerfile": `${AS_ROOT}COPY . /tests\nENV OWN=5\n`,
        "tests/test.sh": `test ! -e /app/given && echo "$(cat /app/out/value /tmp/hooked)$OWN" > ${REWARD}\n`,
      },
    ),
  },
};

/** The tasks of the finished runs. */
export const TEAM_TASK = native(
  "team",
  { grader: { args: { offset: 0 } }, agents: { count: 2 } },
  { "eval/grader.py": PYTHON_GRADER, "eval/bonus.txt": "10", "seed/old.txt": "Delete this.\n" },
);
export const CRASHING_TASK = native("crashing", { grader: { command: "echo Broken. >&2; exit 3" } });
