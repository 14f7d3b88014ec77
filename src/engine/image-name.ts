const COMPONENT = "[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*";
const REGISTRY = "[a-zA-Z0-9][a-zA-Z0-9.-]*(?::\\d+)?";
const REFERENCE = new RegExp(
  `^(?:${REGISTRY}/)?${COMPONENT}(?:/${COMPONENT})*(?::\\w[\\w.-]*)?(?:@sha256:[a-f0-9]{64})?$`,
);

/** Docker's grammar. A name becomes part of a request's path, so no other may get that far. */
export function isImageName(name: string): boolean {
  return name.length <= 255 && REFERENCE.test(name);
}

export const DOCKER_HUB = "docker.io";

/** The host of an image's registry. A first part is a host if it has a dot, a port or a capital, or is localhost. */
export function registryOf(name: string): string {
  const host = /^([^/]*[.:A-Z][^/]*|localhost)\//.exec(name)?.[1] ?? DOCKER_HUB;
  return /^(index|registry-1)\.docker\.io$/.test(host) ? DOCKER_HUB : host;
}

/** A name without its tag and digest. */
export function repositoryOf(name: string): string {
  return name.replace(/@.*/, "").replace(/:[^/]*$/, "");
}

/** A name as Docker lists it. Podman lists names with their registry. */
export function familiarName(name: string): string {
  return name.replace(/^(index\.)?docker\.io\//, "").replace(/^library\//, "");
}
