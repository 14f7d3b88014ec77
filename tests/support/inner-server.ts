import { once } from "node:events";
import { request } from "node:http";
import { vi } from "vitest";

/** It describes each request, serves /tmp/page.html, and echoes what a WebSocket sends. */
const SERVER = `
import base64, hashlib, json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def answer(self, status, headers, body=b""):
        self.send_response(status)
        for pair in headers.items(): self.send_header(*pair)
        if status != 101: self.send_header("Content-Length", len(body))
        self.end_headers()
        if self.command != "HEAD": self.wfile.write(body)
    def echo(self):
        key = self.headers["Sec-WebSocket-Key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
        accept = base64.b64encode(hashlib.sha1(key.encode()).digest()).decode()
        self.answer(101, {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Accept": accept, "X-Saw": " ".join(self.headers).lower()})
        self.close_connection = True
        while (head := self.rfile.read(6))[:1] == b"\\x81":
            text = bytes(byte ^ head[2 + at % 4] for at, byte in enumerate(self.rfile.read(head[1] & 127))).upper()
            self.wfile.write(bytes([0x81, len(text)]) + text)
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/socket": return self.echo()
        if self.path == "/nonsense": self.close_connection = True; return self.wfile.write(b"HTTP/1.1 042 What\\r\\n\\r\\n")
        if self.path == "/page.html": return self.answer(200, {"Content-Type": "text/html"}, open("/tmp/page.html", "rb").read())
        if self.path == "/deep/moved": return self.answer(302, {"Location": "/landed?a=/b"})
        seen = {"method": self.command, "path": self.path, "size": len(body), "headers": {k.lower(): v for k, v in self.headers.items()}}
        self.answer(201, {"Set-Cookie": "a=b", "Clear-Site-Data": '"*"', "X-Own": "kept"}, json.dumps(seen).encode())
    do_POST = do_PUT = do_HEAD = do_GET
ThreadingHTTPServer(("", 8000), Handler).serve_forever()
`;

export const INNER_SERVER = ["python3", "-c", SERVER];

/** Starts that server on port 8000 of a remote sandbox, and waits until it answers. */
export async function startInnerServer(sandbox) {
  await sandbox.processes.start(INNER_SERVER);
  const { url, headers } = sandbox.port(8000);
  await vi.waitUntil(async () => (await fetch(url, { headers })).status === 201, {
    timeout: 60_000,
    interval: 25,
  });
}

/** Sends one short text over a new WebSocket, and returns the answer with the headers that the server saw. */
export async function overWebSocket(url: URL, headers: object, text: string) {
  const handshake = { connection: "Upgrade", upgrade: "websocket", "sec-websocket-key": "a2V5", ...headers };
  const [response, socket] = await once(request(url, { headers: handshake }).end(), "upgrade");
  socket.write(Buffer.concat([Buffer.of(0x81, 128 + text.length, 0, 0, 0, 0), Buffer.from(text)]));
  const [frame] = await once(socket, "data");
  return { answer: String(frame.subarray(2)), saw: response.headers["x-saw"].split(" "), socket };
}
