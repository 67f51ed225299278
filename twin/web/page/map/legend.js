// The choice of layer, the key to the map, and the mark on a map that is not live.

import { button, find, make, plain, segments, show } from "../dom.js";
import { dayAndTime, unitOf } from "../format.js";
import { network } from "../site.js";
import { state, update, watch } from "../state.js";
import { LAYERS, picture } from "./layers.js";
import { equipment } from "./paint.js";
import { symbolOf } from "./symbols.js";

/** @import {LayerName} from "../state.js" */
/** @import {Picture} from "./layers.js" */

const TITLES = new Map([
  ["Margin", "Margin above floor"],
  ["Uncertainty", "Uncertainty (95 %), ±"],
]);

export function startLegend() {
  const layers = find("#layers", HTMLFieldSetElement);
  const choices = Object.entries(LAYERS).map(([name, { title }]) => [name, title]);
  segments(layers, /** @type {[LayerName, string][]} */ (choices), state.layer, (layer) =>
    update({ layer }),
  );
  document.addEventListener("keydown", ({ key }) => {
    if (key === "Escape" && !find("dialog", HTMLDialogElement).open)
      update({ mode: null, selected: null });
  });
  watch(["figures", "live", "layer", "mode", "units"], () => {
    const [shown, overview] = [picture(), state.live?.overview];
    const symbols = [
      ...new Set(equipment.map(({ symbol }) => symbol)),
      shown?.short.length ? "under floor" : [],
      overview?.bursts.length ? "burst" : [],
      Object.keys(overview?.failed_sensors ?? {}).length ? "failed sensor" : [],
    ].flat();
    const note =
      network.is_schematic && make("span", { title: "The model has no coordinates" }, "schematic");
    show(
      find("#legend"),
      shown ? scale(shown) : plain("div.scale"),
      plain("div.key", symbols.map(key), note),
    );
  });
  watch(["mode"], () => {
    const { mode } = state;
    const what =
      mode?.kind === "past"
        ? `The estimate of ${dayAndTime(mode.figures.time)}`
        : { advice: "With the advice followed", "what-if": "What-if" }[mode?.kind ?? "advice"];
    const back = button("Back to live", () => update({ mode: null }));
    show(find("#mode"), mode && [plain("strong", "Not live"), plain("span", what), back]);
    find("#sheet").classList.toggle("not-live", Boolean(mode));
    layers.disabled = Boolean(mode) && mode?.kind !== "past";
  });
}

/** @param {Picture} picture */
function scale({ layer, breaks, shades }) {
  const steps = shades.map((colour, i) =>
    make(
      "span",
      { style: `border-color: ${colour}` },
      i > 0 && plain("b", Number(breaks[i - 1].toPrecision(4))),
    ),
  );
  const title = `${TITLES.get(layer.title) ?? `${layer.title},`} ${unitOf(layer.quantity)}`;
  return plain("div.scale", plain("strong", title.replace("floor ", "floor, ")), steps);
}

/** @param {string} name */
function key(name) {
  const [d, fill, stroke] = symbolOf(name);
  const frame = { viewBox: "-11 -11 22 22", "aria-hidden": "true" };
  return plain("span", make("svg", frame, make("path", { d, fill, stroke })), name);
}
