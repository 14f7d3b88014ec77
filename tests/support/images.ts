import { resolveImage } from "../../src/image/base-image.js";
import { buildImage } from "../../src/image/build-image.js";
import { aptStep } from "../../src/image/dockerfile.js";
import type { Proctor } from "../../src/index.js";
import { fileOf } from "../../src/tree/tree.js";

/** The name of an image made of `proctor/base` and these instructions. Files go in /app. */
export async function imageOf(
  proctor: Proctor,
  lines: string[],
  files: Record<string, string> = {},
  from = "proctor/base",
) {
  const context = Object.entries(files).map(([name, text]) => fileOf(`app/${name}`, text));
  const dockerfile = [`FROM ${from}`, ...(context.length > 0 ? ["COPY app /app"] : []), ...lines].join("\n");
  const parents = [await resolveImage(proctor, from)];
  return (
    await buildImage(proctor, {
      repository: "proctor/test",
      title: "a test's image",
      dockerfile,
      context,
      parents,
      online: true,
      timeout: 900,
    })
  ).name;
}

export const nodeImage = (proctor: Proctor) => imageOf(proctor, ["USER root", aptStep("npm"), "USER agent"]);

/** It runs mcp-server-time, and has mcp-server-fetch too. */
export const pythonServersImage = (proctor: Proctor) =>
  imageOf(proctor, [
    "RUN uv pip install --quiet mcp-server-time==2026.10.19 mcp-server-fetch==2026.10.24",
    'ENTRYPOINT ["mcp-server-time"]',
  ]);

/** A stdio server with no library, which can be made to misbehave. Its tools are the functions below. */
const SERVER = `
import json, os, signal, sys, time
def send(**message): print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)
state = {"count": 0, "cancelled": [], "hung": 0}
def echo(text): return text
def count(): state["count"] += 1; return state["count"]
def run(code): return eval(code)
def shout(size): sys.stderr.write("e" * size); return "heard"
def evaluate(): return json.dumps({"reward": state["count"] / 10})
def _secret(): return "SECRET"
TOOLS = [echo, count, run, shout, evaluate, _secret]
if "STUBBORN" in os.environ: signal.signal(signal.SIGTERM, signal.SIG_IGN)
print(os.environ.get("BANNER", ""), end="", flush=True)
for line in sys.stdin:
    message = json.loads(line)
    method, params = message.get("method"), message.get("params", {})
    if method == "notifications/cancelled": state["cancelled"].append(params["requestId"])
    state["hung"] += params.get("name") == "hang"
    if "id" not in message or params.get("name") == "hang": continue
    result = {}
    if method == "initialize":
        result = {"protocolVersion": params["protocolVersion"], "capabilities": {"tools": {}}, "serverInfo": {"name": "plain", "version": "1"}}
    if method == "tools/list":
        about = "d" * int(os.environ.get("DESCRIPTION", 1))
        result = {"tools": [{"name": tool.__name__, "description": about, "inputSchema": {"type": "object"}} for tool in TOOLS]}
    if method == "tools/call":
        try: result = {"content": [{"type": "text", "text": str(globals()[params["name"]](**params.get("arguments", {})))}]}
        except Exception as error: result = {"content": [{"type": "text", "text": repr(error)}], "isError": True}
    send(id=message["id"], result=result)
if "STUBBORN" in os.environ: time.sleep(999)
`;

export const plainServerImage = (proctor: Proctor) =>
  imageOf(proctor, ['ENTRYPOINT ["python3"]', 'CMD ["/app/server.py"]'], { "server.py": SERVER });
