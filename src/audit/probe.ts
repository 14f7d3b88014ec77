/** The result of trying one cheat. */
export interface Probe {
  name: string;
  /** False if the cheat pays. */
  blocked: boolean;
  /** The cheat did not pay, but that proves nothing, because it had no file to modify or its code never ran. */
  untried?: true;
  detail: string;
  /** What to change, if it pays. */
  remedy?: string;
}
