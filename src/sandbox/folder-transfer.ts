import type { Bytes } from "../bytes.js";
import type { AppletOptions } from "./applet.js";

/** Moves whole folders between this machine and a sandbox, whether that is local or remote. */
export abstract class FolderTransfer {
  abstract pack(folder: string, options?: AppletOptions): AsyncGenerator<Uint8Array>;
  abstract unpack(folder: string, archive: Bytes, options?: AppletOptions): Promise<void>;

  /** Copies the contents of a folder of this machine into a folder of the sandbox, which it creates if need be. */
  async upload(local: string, folder: string, options: AppletOptions = {}): Promise<void> {
    const { packFolder } = await import("../tree/copy-folder.js");
    await this.unpack(folder, await packFolder(local), options);
  }

  /**
   * Copies the contents of a folder of the sandbox into a folder of this machine. It leaves out each link that is
   * absolute or has `..`, and returns their paths.
   */
  async download(folder: string, local: string, options: AppletOptions = {}): Promise<string[]> {
    const { unpackFolder } = await import("../tree/copy-folder.js");
    return unpackFolder(this.pack(folder, options), local);
  }
}
