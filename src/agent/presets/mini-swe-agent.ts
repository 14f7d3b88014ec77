import { INSTALL_FOLDER, type Preset } from "./preset.js";

/**
 * Runs the agent with its default configuration through its Python API. The `mini` command takes the prompt as an
 * argument, which limits its size, and prints a transcript where Proctor expects the answer.
 */
const MAIN = `import os, pathlib
import litellm, yaml
from minisweagent import package_dir
from minisweagent.agents.default import DefaultAgent
from minisweagent.environments.local import LocalEnvironment
from minisweagent.models import get_model

litellm.telemetry = False
litellm.suppress_debug_info = True
config = yaml.safe_load((package_dir / "config/mini.yaml").read_text("utf-8"))

# LiteLLM has its own names for two providers, and does not read the gateway's variable for Gemini.
provider = os.environ["PROCTOR_PROVIDER"]
prefix = {"google": "gemini", "openai-compatible": "openai"}.get(provider, provider)
if provider == "google":
    config["model"]["model_kwargs"]["api_base"] = os.environ["GOOGLE_GEMINI_BASE_URL"] + "/v1beta"

agent = DefaultAgent(
    get_model(prefix + "/" + os.environ["MODEL"], {**config["model"], "cost_tracking": "ignore_errors"}),
    LocalEnvironment(**config["environment"]),
    # The system prompt is passed as a value, so that braces in it are not read as a template.
    system_template=config["agent"]["system_template"] + "\\n{{ system_prompt }}",
    instance_template=config["agent"]["instance_template"],
    # Proctor's budgets replace the agent's cost limit.
    cost_limit=0,
)
prompt = pathlib.Path(os.environ["PROCTOR_PROMPT"]).read_text("utf-8")
result = agent.run(prompt, system_prompt=os.environ["SYSTEM_PROMPT"])
texts = [message["content"] for message in agent.messages if message["role"] == "assistant" and message["content"]]
print(result["submission"] or (texts[-1] if texts else ""))`;

export const miniSweAgent = {
  name: "mini-swe-agent",
  aliases: ["mini_swe_agent"],
  provider: "from-model",
  installer: { registry: "pypi", name: "mini-swe-agent", version: "2.4.6" },
  // The gateway already retries, so the agent gets three attempts at a request instead of its usual ten.
  // The LiteLLM variables stop it from downloading its price list and header list, and from loading the task's .env.
  command: `export MSWEA_GLOBAL_CONFIG_DIR=/run/proctor/mini-swe-agent MSWEA_SILENT_STARTUP=1 MSWEA_MODEL_RETRY_STOP_AFTER_ATTEMPT=3
export LITELLM_LOCAL_MODEL_COST_MAP=True LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS=True LITELLM_MODE=PRODUCTION
exec ${INSTALL_FOLDER}/bin/python -I - <<'PYTHON'
${MAIN}
PYTHON`,
} as const satisfies Preset;
