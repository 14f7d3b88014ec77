const COMPONENT = "[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*";
const REGISTRY = "[a-zA-Z0-9][a-zA-Z0-9.-]*(?::\\d+)?";
const REFERENCE = new RegExp(
  `^(?:${REGISTRY}/)?${COMPONENT}(?:/${COMPONENT})*(?::\\w[\\w.-]*)?(?:@sha256:[a-f0-9]{64})?$`,
);

/** Docker's grammar. A name becomes part of a request's path, so no other may get that far. */
export function isImageName(name: string): boolean {
  return name.length <= 255 && REFERENCE.test(name);
}
