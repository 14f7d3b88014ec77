import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import { afterAll } from "vitest";

/** A server on loopback for one test file, which records the paths that it is asked for. */
export async function webServer(handle: RequestListener) {
  const paths: string[] = [];
  const server = createServer((request, response) => {
    paths.push(request.url);
    handle(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  afterAll(() => {
    server.close();
    server.closeAllConnections();
  });
  const { port } = server.address();
  return { port, paths, host: `127.0.0.1:${port}`, url: `http://127.0.0.1:${port}` };
}
