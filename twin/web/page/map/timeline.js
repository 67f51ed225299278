// The slider that takes the map back through history.

import { get, oneAtATime } from "../api.js";
import { notifyOf } from "../dialogs.js";
import { find, show } from "../dom.js";
import { dayAndTime } from "../format.js";
import { network } from "../site.js";
import { state, update, watch } from "../state.js";

/** @import {Api} from "../state.js" */

export function startTimeline() {
  const slider = find("#timeline input", HTMLInputElement);
  const step = network.cycle_seconds * 1000;
  let origin = 0; // the time at the slider's right end. It counts cycles back from there

  const isLive = () => slider.valueAsNumber === 0;
  const fetchPast = oneAtATime(async () => {
    if (isLive()) return;
    const time = new Date(origin + slider.valueAsNumber * step).toISOString();
    const figures = await get("map", { time });
    if (!isLive()) update({ mode: { kind: "past", figures } });
  }, notifyOf);
  const fetchSpan = oneAtATime(async () => {
    /** @type {Api["Span"]} */
    const { first } = await get("history/span");
    if (!first || !state.figures || !isLive()) return;
    origin = Date.parse(state.figures.time);
    slider.min = String(Math.ceil((Date.parse(first) - origin) / step));
    slider.disabled = Number(slider.min) >= 0;
    show(find("#earliest"), dayAndTime(first));
  });

  Object.assign(slider, { min: "-1", max: "0", value: "0" });
  slider.oninput = () => (isLive() ? update({ mode: null }) : fetchPast());
  watch(["figures"], () => state.figures && isLive() && fetchSpan());
  watch(["mode"], () => {
    const past = state.mode?.kind === "past" && state.mode.figures.time;
    if (!past) slider.value = "0";
    slider.ariaValueText = past ? dayAndTime(past) : "Now";
    show(find("#timeline output"), slider.ariaValueText);
  });
}
