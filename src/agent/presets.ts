import type { AgentLayer } from "../image/agent-layer.js";
import type { PresetSettings } from "./settings.js";

const FOLDER = "/opt/proctor-agent";

interface Preset {
  package: string;
  /** The one that Proctor is tested with. */
  version: string;
  /** Within node_modules: the folder of the native program, which needs no Node. */
  native: string;
  /** A shell line. It has $MODEL, $SYSTEM_PROMPT and the variables of any agent's command. */
  command: string;
}

// The sandbox is the wall, so each program is told to ask for no permission and to build no sandbox of its own.
const PRESETS: Record<PresetSettings["preset"], Preset> = {
  "claude-code": {
    package: "@anthropic-ai/claude-code",
    version: "2.1.353",
    native: "@anthropic-ai/claude-code-linux-*64",
    command: `export CLAUDE_CONFIG_DIR=/run/proctor/claude CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1 IS_SANDBOX=1
set -- --print --dangerously-skip-permissions --disallowed-tools WebSearch
[ -z "$MODEL" ] || set -- "$@" --model "$MODEL"
[ -z "$SYSTEM_PROMPT" ] || set -- "$@" --append-system-prompt "$SYSTEM_PROMPT"
[ -z "$PROCTOR_MCP_URL" ] || set -- "$@" --mcp-config "{\\"mcpServers\\": {\\"task\\": {\\"type\\": \\"http\\", \\"url\\": \\"$PROCTOR_MCP_URL\\"}}}"
exec ${FOLDER}/claude "$@" < "$PROCTOR_PROMPT"`,
  },
  codex: {
    package: "@openai/codex",
    version: "0.177.3",
    native: "@openai/codex-linux-*/vendor/*",
    command: `export CODEX_HOME=/run/proctor/codex PATH="$PATH:${FOLDER}/codex-path"; mkdir -p $CODEX_HOME
set -- --dangerously-bypass-approvals-and-sandbox --skip-git-repo-check -c web_search=disabled -c model_provider=proctor \\
  -c "model_providers.proctor={name='Proctor', base_url='$OPENAI_BASE_URL', env_key='OPENAI_API_KEY', wire_api='responses'}"
[ -z "$MODEL" ] || set -- "$@" --model "$MODEL"
[ -z "$PROCTOR_MCP_URL" ] || set -- "$@" -c "mcp_servers.task.url='$PROCTOR_MCP_URL'"
{ [ -z "$SYSTEM_PROMPT" ] || printf '%s\\n\\n' "$SYSTEM_PROMPT"; cat "$PROCTOR_PROMPT"; } | ${FOLDER}/bin/codex exec "$@" -`,
  },
};

export const commandOf = ({ preset }: PresetSettings): string => PRESETS[preset].command;

export function layerOf({ preset, version = PRESETS[preset].version }: PresetSettings): AgentLayer {
  return { package: `${PRESETS[preset].package}@${version}`, from: PRESETS[preset].native, to: FOLDER };
}
