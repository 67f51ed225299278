// The side panel's tabs.

import { button, find, plain, show } from "./dom.js";
import { soundingAlarms } from "./marks.js";
import { state, update, watch } from "./state.js";

const TABS = ["Advice", "Alarms", "Sensors", "Trends", "What-if", "Audit"];
const IDS = TABS.map((label) => label.toLowerCase());

export function startTabs() {
  const list = find("#tabs");
  list.onkeydown = ({ key }) => {
    const at = IDS.indexOf(state.tab);
    const tab = IDS.at(
      { ArrowLeft: at - 1, ArrowRight: (at + 1) % IDS.length, Home: 0, End: -1 }[key] ?? at,
    );
    update({ tab });
    find(`#${tab}-tab`).focus();
  };
  watch(["tab", "live"], () => {
    show(list, IDS.map(tab));
    for (const id of IDS) find(`#${id}`).hidden = id !== state.tab;
  });
}

/**
 * @param {string} id
 * @param {number} i
 */
function tab(id, i) {
  const [alarms, isOpen] = [soundingAlarms(), id === state.tab];
  const count = { advice: state.live?.overview?.advice.moves.length, alarms: alarms.length }[id];
  const isNew = id === "alarms" && alarms.some((alarm) => alarm.state !== "acknowledged");
  const badge = Boolean(count) && plain(isNew ? "span.badge.new" : "span.badge", count);
  return button([TABS[i], badge], () => update({ tab: id }), {
    id: `${id}-tab`,
    role: "tab",
    "aria-controls": id,
    "aria-selected": String(isOpen),
    tabindex: isOpen ? 0 : -1,
  });
}
