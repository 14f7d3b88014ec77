import { Duplex } from "node:stream";
import { CommandChannel, type Consumer, type SpawnRequest } from "./command-channel.js";
import type { Pipe } from "./pipe.js";

/** A TCP connection in a sandbox, once it is made. Each direction ends by itself: images/guest/tunnel.go. */
export function openTunnel(
  pipe: Pipe,
  where: Pick<SpawnRequest, "accept" | "dial" | "outbound">,
  onDestination?: (destination: Buffer) => void,
): Promise<Duplex> {
  return new Promise((resolve, reject) => {
    let signs = 0;
    const socket = new Duplex({
      read: () => channel.resume("stdout"),
      write: (data, _, done) => channel.write(data, done),
      final: (done) => {
        channel.endInput();
        done();
      },
      destroy: (error, done) => {
        // Killing would drop what the guest has yet to write.
        if (signs > 0 && !(socket.writableFinished && socket.readableEnded)) channel.kill();
        done(error);
      },
    }).on("error", () => {});
    const consume: Consumer = (name, data) => {
      if (name === "stdout") return signs !== 1 || socket.push(data);
      if (signs === 0) onDestination?.(data.subarray(1));
      if (++signs === 1) resolve(socket);
      else if (signs === 2) socket.push(null);
      return true;
    };
    const unused = { env: {}, cwd: "/", user: "0:0", timeout: 0, collected: false };
    const channel = new CommandChannel(pipe, { ...unused, ...where, tunnel: true, hasInput: true }, consume);
    channel.exited.then(
      () => {
        reject(new Error("The connection was never made."));
        if (socket.readableEnded || signs < 2) socket.destroy();
        else socket.once("end", () => socket.destroy());
      },
      (error) => {
        reject(error);
        socket.destroy();
      },
    );
  });
}

/** Passes each one's data and end to the other. If one breaks off, so does the other. */
export function join(one: Duplex, other: Duplex): void {
  for (const [from, to] of [
    [one, other],
    [other, one],
  ] as const) {
    // What the broken one said last must still arrive.
    const hangUp = () => (from.readableEnded ? to.end(() => to.resume()) : to.destroy());
    if (from.destroyed) hangUp();
    else from.once("close", hangUp).pipe(to);
  }
}
