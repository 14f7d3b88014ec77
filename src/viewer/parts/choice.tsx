import { refine } from "../place.js";
import { oneLine } from "../wording.js";

interface ChoiceProps {
  label: string;
  /** The field of the URL's query that it sets. */
  field: string;
  value: string | undefined;
  /** Values and their names. */
  options: [string, string][];
  /** What no value stands for, if that may be chosen. */
  all?: string;
}

/** A browser is slow to make a longer list. The others are reached by their links. */
const MOST_OPTIONS = 500;

export function Choice({ label, field, value = "", options, all }: ChoiceProps) {
  const listed = options.filter(([each], index) => index < MOST_OPTIONS || each === value);
  if (value && !listed.some(([each]) => each === value)) listed.push([value, value]);
  if (listed.length < 2 && !(all && value)) return null;
  return (
    <select
      aria-label={label}
      value={value}
      onChange={({ currentTarget }) => refine({ [field]: currentTarget.value })}
    >
      {all && <option value="">{all}</option>}
      {listed.map(([each, name]) => (
        <option key={each} value={each}>
          {oneLine(name)}
        </option>
      ))}
    </select>
  );
}

/** Ids and names of tasks. Two versions of one task are told apart by their ids. */
export function taskOptions(items: readonly { task: string; taskId: string }[]): [string, string][] {
  const names = new Map<string, string>();
  for (const { taskId, task } of items) {
    // The rows of a task share its id, and have its name before a slash.
    let name = names.get(taskId) ?? task;
    while (name !== task && name.includes("/") && !task.startsWith(`${name}/`))
      name = name.replace(/\/[^/]*$/, "");
    names.set(taskId, name);
  }
  const uses = new Map<string, number>();
  for (const name of names.values()) uses.set(name, (uses.get(name) ?? 0) + 1);
  return [...names].map(([id, name]) => [id, uses.get(name) === 1 ? name : `${name} (${id.slice(-6)})`]);
}
