/** Podman has its own name for the default network. */
const NAMES = ["bridge", "podman"];

/** Whether an engine has its default bridge. A bridge that something else made, such as Compose, does not stand in for it. */
export function hasDefaultBridge(networks: readonly { Name: string; Driver: string }[]): boolean {
  return networks.some(({ Name, Driver }) => Driver === "bridge" && NAMES.includes(Name));
}
