import { ProctorError } from "../../errors.js";
import type { AgentLayer } from "../../image/agent-layer.js";
import { type ProviderId, splitModel } from "../../model/providers.js";
import { claudeCode } from "./claude-code.js";
import { codex } from "./codex.js";
import { miniSweAgent } from "./mini-swe-agent.js";
import { INSTALL_FOLDER, type Preset } from "./preset.js";

/** Every preset. The settings schema, the OpenAPI document and the error messages are derived from this list. */
export const PRESETS = [claudeCode, codex, miniSweAgent] as const satisfies readonly Preset[];

export const PRESET_NAMES = PRESETS.map(({ name }) => name);

/** The sentence that ends an error about an unknown preset. */
export const KNOWN_PRESETS = `The presets are ${PRESET_NAMES.join(", ")}.`;

/** The settings that this module reads. `PresetSettings` cannot be imported, because it is built from the list. */
interface PresetChoice {
  preset: string;
  version?: string;
  model?: string;
}

export const findPreset = (name: string): Preset | undefined => PRESETS.find((each) => each.name === name);

/** The preset that a task's `agents.runtime` names, by its name or an alias. */
export const findRuntime = (runtime: string): Preset | undefined =>
  PRESETS.find(({ name, aliases }: Preset) => name === runtime || aliases.includes(runtime));

function presetOf({ preset }: PresetChoice): Preset {
  const found = findPreset(preset);
  if (!found) throw new ProctorError("bad_request", `There is no preset "${preset}". ${KNOWN_PRESETS}`);
  return found;
}

export const commandOf = (settings: PresetChoice): string => presetOf(settings).command;

/** The provider that a preset talks to. It throws if that depends on a model and none is named. */
export function providerOf(settings: PresetChoice): ProviderId {
  const { name, provider } = presetOf(settings);
  if (provider !== "from-model") return provider;
  if (settings.model) return splitModel(settings.model).provider;
  throw new ProctorError(
    "bad_request",
    `The preset ${name} has no default model. Name one as provider/model with --model, the setting model, or the task's agents.model.`,
  );
}

/** What to install for a preset: the version in the settings, or else the tested one. */
export function layerOf(settings: PresetChoice): AgentLayer {
  const { installer } = presetOf(settings);
  const version = settings.version ?? installer.version;
  const separator = installer.registry === "npm" ? "@" : "==";
  return { ...installer, version, package: `${installer.name}${separator}${version}`, to: INSTALL_FOLDER };
}
