/** Other spellings of an architecture, which Docker accepts too. */
const SPELLINGS: Record<string, string> = {
  x86_64: "amd64",
  "x86-64": "amd64",
  aarch64: "arm64",
  i386: "386",
};
const PLATFORM = /^(?:linux\/)?(amd64|arm64|arm|386|ppc64le|s390x|riscv64|loong64|mips64le)(\/v\d)?$/;
/** The variant that an architecture has when none is named. */
const DEFAULT_VARIANT = /(?<=amd64)\/v1$|(?<=arm64)\/v8$/;

/** A Linux platform in its usual spelling, such as `linux/amd64`, or undefined if the text names none. */
export function parsePlatform(text: string): string | undefined {
  const parts = text.trim().toLowerCase().split("/");
  const spelled = parts.map((part) => (Object.hasOwn(SPELLINGS, part) ? SPELLINGS[part] : part));
  const [, architecture, variant = ""] = PLATFORM.exec(spelled.join("/")) ?? [];
  return architecture && `linux/${architecture}${variant}`.replace(DEFAULT_VARIANT, "");
}

export const architectureOf = (platform: string): string => platform.split("/")[1] ?? "";
