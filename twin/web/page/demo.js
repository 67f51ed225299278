// The demo's buttons, which make trouble in the simulated town.

import { send } from "./api.js";
import { notifyOf } from "./dialogs.js";
import { button, find, make, plain, show } from "./dom.js";
import { sentence } from "./format.js";

const MISHAPS = [
  ["burst", "Burst a pipe"],
  ["failed_gauge", "Fail a gauge"],
  ["hydrant", "Open a hydrant"],
  ["reset", "Reset the town"],
];

export function startDemo() {
  const story = make(
    "span.quiet",
    { role: "status" },
    "Make trouble, and see what the twin finds. It is not told.",
  );
  /** @param {string} kind */
  const cause = (kind) =>
    send("demo/mishaps", { kind }).then(({ message }) => show(story, sentence(message)), notifyOf);
  const buttons = MISHAPS.map(([kind, label]) => button(label, () => cause(kind)));
  show(find("#demo"), plain("strong", "Simulated town"), buttons, story);
  find("#demo").hidden = false;
}
