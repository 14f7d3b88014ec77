import { INSTALL_FOLDER, type Preset } from "./preset.js";

export const codex = {
  name: "codex",
  aliases: ["openai", "openai-codex"],
  provider: "openai",
  installer: {
    registry: "npm",
    name: "@openai/codex",
    version: "0.177.3",
    nativeFolder: "@openai/codex-linux-*/vendor/*",
  },
  command: `export CODEX_HOME=/run/proctor/codex PATH="$PATH:${INSTALL_FOLDER}/codex-path"; mkdir -p $CODEX_HOME
set -- --dangerously-bypass-approvals-and-sandbox --skip-git-repo-check -c web_search=disabled -c model_provider=proctor \\
  -c "model_providers.proctor={name='Proctor', base_url='$OPENAI_BASE_URL', env_key='OPENAI_API_KEY', wire_api='responses'}"
[ -z "$MODEL" ] || set -- "$@" --model "$MODEL"
[ -z "$PROCTOR_MCP_URL" ] || set -- "$@" -c "mcp_servers.task.url='$PROCTOR_MCP_URL'"
{ [ -z "$SYSTEM_PROMPT" ] || printf '%s\\n\\n' "$SYSTEM_PROMPT"; cat "$PROCTOR_PROMPT"; } | ${INSTALL_FOLDER}/bin/codex exec "$@" -`,
} as const satisfies Preset;
