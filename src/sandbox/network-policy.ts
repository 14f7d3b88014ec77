import { isIP } from "node:net";
import ipaddr from "ipaddr.js";
import { parseRule, type Rule } from "../task/network.js";

export type Verdict = { addresses: string[] } | { denied: string };

const LOOPBACK = ["127.0.0.1", "::1"];

export function rulesOf(allow: readonly string[]): Rule[] {
  return allow.flatMap((entry) => {
    const rule = parseRule(entry);
    if (rule?.name !== "localhost") return rule ?? [];
    // The one name that says, by itself, which private addresses are meant.
    return [rule, ...LOOPBACK.map((address) => ({ ...parseRule(address), port: rule.port }))];
  });
}

export function lists(rules: readonly Rule[], address: string): boolean {
  const parsed = ipaddr.process(address);
  return rules.some(({ range }) => range?.[0].kind() === parsed.kind() && parsed.match(range));
}

function isPublic(address: string): boolean {
  const parsed = ipaddr.process(address);
  // All of IPv6 outside 2000::/3 is special, or has an IPv4 address inside.
  return (
    parsed.range() === "unicast" && (parsed.kind() === "ipv4" || parsed.match(ipaddr.parseCIDR("2000::/3")))
  );
}

/**
 * Which addresses a connection may go to. `host` is as a URL spells it, without brackets. A name that is
 * not allowed is never looked up, as the lookup alone could carry data out. Without a port, any port will do.
 */
export async function decide(
  all: readonly Rule[],
  host: string,
  port: number | undefined,
  resolve: (name: string) => Promise<string[]>,
): Promise<Verdict> {
  const rules = all.filter((rule) => port === undefined || (rule.port ?? port) === port);
  const wanted = host.replace(/\.$/, "");
  const isNamed = rules.some(
    ({ name }) =>
      name === "*" ||
      name === wanted ||
      (name?.startsWith("*.") && !isIP(host) && wanted.endsWith(name.slice(1))),
  );
  if (!isNamed && !(isIP(host) && lists(rules, host))) return { denied: "it is not in network.allow" };

  const found = isIP(host) ? [host] : await resolve(host);
  const addresses = found.filter((address) => isPublic(address) || lists(rules, address));
  return addresses.length > 0
    ? { addresses }
    : { denied: "its address is not public, and is not in network.allow" };
}
