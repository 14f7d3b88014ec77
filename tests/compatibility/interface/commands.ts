import type { Command } from "commander";
import type { Sandbox } from "../../../src/index.js";
import { importFrom } from "../checkout.js";
import { collect, keyOf, literal, type Shape, type Shapes, union } from "./shapes.js";

const typeOfValue = (choices?: string[]) => (choices ? union(choices.map(literal)) : "string");

/** Describes the commands of a built checkout, with their arguments and flags. */
export async function describeCommands(checkout: string): Promise<Shapes> {
  const { createProgram } = await importFrom(checkout, "dist/cli/program.js");
  return collect((add) => {
    function describe(command: Command): Shape {
      const shape: Shape = {};
      for (const [index, { required, variadic, argChoices }] of command.registeredArguments.entries())
        shape[keyOf(`(${index})`, !required)] = union([typeOfValue(argChoices), variadic ? "several" : ""]);
      for (const { short, long, required, optional, mandatory, argChoices } of command.options) {
        const type = union([required || optional ? typeOfValue(argChoices) : "", required ? "" : "a switch"]);
        for (const flag of [long, short].filter(Boolean)) shape[keyOf(`(${flag})`, !mandatory)] = type;
      }
      for (const each of command.commands)
        for (const name of [each.name(), ...each.aliases()]) shape[name] = add(describe(each));
      return shape;
    }
    return { proctor: add(describe(createProgram())) };
  });
}

/** Describes `proctor` and `coral` inside a task's sandbox. Their help is all that is visible from there. */
export async function describeSandboxCommands(sandbox: Sandbox): Promise<Shapes> {
  const shapes: Shapes = [{}];
  async function describe(words: string[]): Promise<string> {
    const { stdout, stderr, exitCode } = await sandbox.exec([...words, "--help"]);
    if (exitCode !== 0) throw new Error(`\`${words.join(" ")} --help\` failed: ${stderr}`);
    const termsOf = (title: string) =>
      [...(stdout.split(`\n${title}:\n`)[1]?.split("\n\n")[0] ?? "").matchAll(/^ {2}(\S+(?: \S+)*)/gm)].map(
        ([, term]) => term,
      );
    const shape: Shape = {};
    const operands = stdout.split("\n")[0].match(/[<[](?!options|command)[\w.-]+/g) ?? [];
    for (const [index, operand] of operands.entries())
      shape[keyOf(`(${index})`, operand[0] === "[")] = "string";
    for (const term of termsOf("Options"))
      for (const flag of term.match(/(?<=^| )-[\w-]+/g))
        shape[`(${flag})?`] = term.includes("<") ? "string" : "a switch";
    for (const name of termsOf("Commands").flatMap((term) => term.split(" ")[0].split("|")))
      if (name !== "help") shape[name] = await describe([...words, name]);
    return `#${shapes.push(shape) - 1}`;
  }
  for (const program of ["proctor", "coral"]) shapes[0][program] = await describe([program]);
  return shapes;
}
