import type { ImageModel, LanguageModel, SpeechModel, TranscriptionModel } from "ai";
import { z } from "zod";
import { Environment } from "../environment/environment.js";
import { ProctorError } from "../errors.js";
import { LIMITS } from "../limits.js";
import type { Sandbox } from "../sandbox/sandbox.js";
import { resultOf } from "../tools/tool.js";

/** Models of the AI SDK. Each that is given adds its tool. */
export interface MediaModels {
  image?: ImageModel;
  vision?: LanguageModel;
  speech?: SpeechModel;
  transcription?: TranscriptionModel;
}

/**
 * Tools that make and read images and speech. Their files are in a sandbox, and never on this machine.
 *
 * @example mediaTools(sandbox, { image: openai.image("gpt-image-1"), speech: openai.speech("tts-1") })
 */
export function mediaTools(
  { files }: Sandbox,
  { image, vision, speech, transcription }: MediaModels,
): Environment {
  const env = new Environment("media");
  const path = z.string().min(1);
  const read = (file: string) => files.read(file, { limit: 4 * LIMITS.editedFile });
  const ai = () => import("ai");
  if (image) {
    const input = z.object({
      prompt: z.string(),
      path,
      from: z.array(path).max(16).optional().describe("Images to edit or vary."),
    });
    env.tool(
      "generate_image",
      { description: "Make an image, or change some, and save it.", input },
      async ({ prompt: text, path, from }, { signal }) => {
        const prompt = from?.length ? { text, images: await Promise.all(from.map(read)) } : text;
        const { uint8Array } = (
          await (await ai()).generateImage({ model: image, prompt, abortSignal: signal })
        ).image;
        await files.write(path, uint8Array);
        return { content: [{ type: "text", text: `Wrote ${path}.` }, ...resultOf(uint8Array).content] };
      },
    );
  }
  if (vision) {
    env.tool(
      "describe_image",
      { description: "Ask about an image.", input: z.object({ path, question: z.string() }) },
      async ({ path, question }, { signal }) => {
        const content = [
          { type: "image" as const, image: await read(path) },
          { type: "text" as const, text: question },
        ];
        return (
          await (
            await ai()
          ).generateText({ model: vision, messages: [{ role: "user", content }], abortSignal: signal })
        ).text;
      },
    );
  }
  if (speech) {
    env.tool(
      "speak",
      {
        description: "Save text as speech.",
        input: z.object({ text: z.string(), path, voice: z.string().optional() }),
      },
      async ({ text, path, voice }, { signal }) => {
        const { audio } = await (await ai()).experimental_generateSpeech({
          model: speech,
          text,
          voice,
          abortSignal: signal,
        });
        await files.write(path, audio.uint8Array);
        return `Wrote ${path}.`;
      },
    );
  }
  if (transcription) {
    env.tool(
      "transcribe",
      { description: "Write down what is said in a sound file.", input: z.object({ path }) },
      async ({ path }, { signal }) => {
        return (
          await (
            await ai()
          ).experimental_transcribe({ model: transcription, audio: await read(path), abortSignal: signal })
        ).text;
      },
    );
  }
  if (env.listTools().length === 0)
    throw new ProctorError("bad_request", "mediaTools needs at least one model.");
  return env;
}
