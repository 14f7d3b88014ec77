import { createHash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { gzipSync } from "node:zlib";

const TYPE = "application/vnd.docker";
const digestOf = (bytes: Buffer) => `sha256:${createHash("sha256").update(bytes).digest("hex")}`;
/** A tar with no entry. */
const NO_FILES = Buffer.alloc(1024);

/** The address at which the engine reaches this machine's loopback. */
export const LOOPBACK_FROM_ENGINE = process.env.PROCTOR_TEST_LOOPBACK || "127.0.0.1";

export interface Registry {
  port: number;
  /** The path of each request so far. */
  requests: string[];
  /** Statuses with which the next requests for a manifest are refused, one each. */
  faults: number[];
  /** If it is set, every request needs this USER:PASSWORD, in base64. */
  login?: string;
  /** Publishes NAME:TAG with one layer, given as a tar, for each architecture. Returns its digest. */
  put(reference: string, layers: Record<string, Buffer>): string;
  close(): void;
}

/**
 * A read-only registry on loopback. Unless `isStrict`, it has a decoy without files under every other name, so that
 * an engine which uses it as a mirror never goes on to ask the real registry.
 */
export async function startRegistry({ isStrict = false } = {}): Promise<Registry> {
  const contents = new Map<string, { mediaType: string; body: Buffer }>();
  const add = (type: string, content: Buffer | object) => {
    const mediaType = `${TYPE}.${type}`;
    const body = Buffer.isBuffer(content)
      ? content
      : Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType, ...content }));
    contents.set(digestOf(body), { mediaType, body });
    return { mediaType, digest: digestOf(body), size: body.length };
  };
  const tags = new Map<string, string>();
  const put: Registry["put"] = (reference, layers) => {
    const manifests = Object.entries(layers).map(([architecture, layer]) => {
      const platform = { architecture, os: "linux" };
      const about = { ...platform, config: {}, rootfs: { type: "layers", diff_ids: [digestOf(layer)] } };
      const manifest = {
        config: add("container.image.v1+json", Buffer.from(JSON.stringify(about))),
        layers: [add("image.rootfs.diff.tar.gzip", gzipSync(layer, { level: 1 }))],
      };
      return { ...add("distribution.manifest.v2+json", manifest), platform };
    });
    const { digest } = add("distribution.manifest.list.v2+json", { manifests });
    tags.set(reference, digest);
    return digest;
  };
  const decoy = isStrict ? undefined : put("decoy:latest", { amd64: NO_FILES, arm64: NO_FILES });

  const server = createServer(({ url = "", headers }, response) => {
    registry.requests.push(url);
    const refuse = (status: number, code: string, more = {}) =>
      response
        .writeHead(status, { "content-type": "application/json", ...more })
        .end(JSON.stringify({ errors: [{ code, message: code.toLowerCase().replace("_", " ") }] }));
    if (registry.login && headers.authorization !== `Basic ${registry.login}`)
      return refuse(401, "UNAUTHORIZED", { "www-authenticate": 'Basic realm="tests"' });
    const [, name, kind, reference = ""] = /^\/v2\/(.+)\/(manifests|blobs)\/([^?]+)/.exec(url) ?? [];
    if (!name) return response.end("{}");
    const fault = kind === "manifests" && registry.faults.shift();
    if (fault)
      return refuse(fault, fault === 429 ? "TOOMANYREQUESTS" : "UNAVAILABLE", { "retry-after": "0" });
    const digest = reference.startsWith("sha256:") ? reference : (tags.get(`${name}:${reference}`) ?? decoy);
    const { mediaType, body } = contents.get(digest ?? "") ?? {};
    if (!body) return refuse(404, "MANIFEST_UNKNOWN");
    const about = {
      "content-type": mediaType,
      "content-length": body.length,
      "docker-content-digest": digest,
    };
    response.writeHead(200, about).end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address() as AddressInfo;
  const close = () => server.close().closeAllConnections();
  const registry: Registry = { port, requests: [], faults: [], put, close };
  return registry;
}
