import { Duplex } from "node:stream";
import { setImmediate as tick } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { AttachDecoder } from "../../src/engine/attach-decoder.js";
import { ClippedOutput } from "../../src/sandbox/clipped-output.js";
import { CHUNK, encodeFrame, FRAME, FrameDecoder, MARKER, WINDOW } from "../../src/sandbox/frames.js";
import { Pipe } from "../../src/sandbox/pipe.js";
import { SandboxProcess } from "../../src/sandbox/process.js";

const bytes = fc.uint8Array().map((array) => Buffer.from(array));
const cuts = fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1 });

function* pieces(whole: Buffer, sizes: number[]) {
  for (let at = 0, turn = 0; at < whole.length; at += sizes[turn++ % sizes.length]) {
    yield whole.subarray(at, at + sizes[turn % sizes.length]);
  }
}

function fromDocker(data: Buffer, stream = 1) {
  const header = Buffer.of(stream, 0, 0, 0, 0, 0, 0, 0);
  header.writeUInt32BE(data.length, 4);
  return Buffer.concat([header, data]);
}

test("frames survive any preamble, stderr between them, and any cuts by the engine and the socket", () => {
  const frame = fc.record({ type: fc.nat(255), channel: fc.nat(2 ** 32 - 1), payload: bytes });
  fc.assert(
    fc.property(bytes, fc.array(frame), cuts, cuts, (preamble, frames, engineCuts, socketCuts) => {
      const stdout = [...pieces(Buffer.concat([preamble, MARKER, ...frames.map(encodeFrame)]), engineCuts)];
      const wire = Buffer.concat(stdout.flatMap((piece) => [fromDocker(piece), fromDocker(preamble, 2)]));
      const [attach, decoder] = [new AttachDecoder(), new FrameDecoder()];
      const parts = [...pieces(wire, socketCuts)].flatMap((piece) => [...attach.decode(piece)]);
      expect(parts.flatMap(({ isStdout, data }) => (isStdout ? [...decoder.decode(data)] : []))).toEqual(
        frames,
      );
    }),
  );
});

/** A command on a pipe whose far end is the test. */
async function commandOnPipe(...sent: Buffer[]) {
  const socket = new Duplex({ read() {}, write: (_, __, done) => done() });
  const running = new SandboxProcess(new Pipe({ socket, output: new AttachDecoder() }), {
    shell: "x",
    env: {},
    cwd: "/",
    user: "0",
    timeout: 0,
  });
  for (const data of [MARKER, ...sent]) socket.push(fromDocker(data));
  await tick();
  return { socket, running };
}
const frameOf = (type: number, payload: string | Buffer, channel = 1) =>
  encodeFrame({ type, channel, payload: Buffer.from(payload) });

test.each([
  ["a frame of 4 GiB", [Buffer.of(8, 0, 0, 0, 1, 255, 255, 255, 255)]],
  ["a channel that was never opened", [frameOf(FRAME.stdout, "x", 9)]],
  ["a type that only the control plane sends", [frameOf(FRAME.spawn, "{}")]],
  ["a reply that is not JSON", [frameOf(FRAME.done, "{")]],
  ["a reply of the wrong shape", [frameOf(FRAME.done, '{"exitCode": "0"}')]],
  ["credit that was not earned", [frameOf(FRAME.credit, Buffer.of(3, 0, 0, 0, 1))]],
  ["output beyond its credit", Array(WINDOW / CHUNK + 1).fill(frameOf(FRAME.stdout, Buffer.alloc(CHUNK)))],
])("a guest that sends %s loses its sandbox", async (_, sent) => {
  const { socket, running } = await commandOnPipe(...sent);
  expect(socket.destroyed).toBe(true);
  await expect(running.exited).rejects.toMatchObject({ code: "sandbox_lost", blame: "infrastructure" });
});

test("whatever a guest sends, its command ends or fails, and nothing else is thrown", async () => {
  const hostile = fc.oneof(
    bytes,
    fc.tuple(fc.nat(12), bytes, fc.nat(2)).map((parts) => frameOf(...parts)),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(hostile), async (sent) => {
      const { socket, running } = await commandOnPipe(...sent);
      socket.destroy();
      await expect(running.exited).rejects.toMatchObject({ code: "sandbox_lost" });
    }),
  );
});

test("clipped output is the head and the tail, however it arrives, and splits no character", () => {
  const text = fc.string({ unit: fc.constantFrom("a", "é", "€", "😀"), size: "large" });
  fc.assert(
    fc.property(text, cuts, fc.integer({ min: 4, max: 40 }), (text, sizes, half) => {
      const whole = Buffer.from(text);
      const output = new ClippedOutput(2 * half);
      for (const piece of pieces(whole, sizes)) output.add(piece);
      expect(output.truncated).toBe(whole.length > 2 * half);
      if (!output.truncated) return void expect(output.text()).toBe(text);
      expect(output.bytes()).toEqual(Buffer.concat([whole.subarray(0, half), whole.subarray(-half)]));
      const [head, mark, tail] = output.text().split("\n");
      expect(text.startsWith(head) && text.endsWith(tail)).toBe(true);
      expect(mark).toBe(`[... ${whole.length - 2 * half} bytes left out ...]`);
    }),
  );
});
