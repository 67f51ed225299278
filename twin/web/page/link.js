// Keeps the page up to date by push, and knows when it is not.

import { get, oneAtATime } from "./api.js";
import { network } from "./site.js";
import { state, update, watch } from "./state.js";

/** @import {Api} from "./state.js" */

const LOST_AFTER = 4000; // ms; the twin speaks each second

/** @type {EventSource | null} */
let events = null;
let heard = performance.now();
let tried = 0;

const fetchFigures = oneAtATime(async () => update({ figures: await get("map") }));

/** The twin may have been restarted: with another model, and without our session. */
const catchUp = oneAtATime(
  async () => {
    update({ visitor: await get("session") });
    if (JSON.stringify(await get("network")) !== JSON.stringify(network)) location.reload();
  },
  (refusal) => refusal.status === 401 && location.reload(),
);

/** @param {Partial<typeof state>} news */
function hear(news) {
  heard = performance.now();
  if (state.isLost) catchUp();
  update({ ...news, isLost: false });
}

function connect() {
  events?.close();
  tried = performance.now();
  const source = new EventSource("/api/v1/events");
  source.addEventListener("tick", ({ data }) => hear({ now: Date.parse(data) }));
  source.addEventListener("live", ({ data }) => {
    /** @type {Api["Live"]} */
    const live = JSON.parse(data);
    hear({ live, now: Date.parse(live.now) });
  });
  source.onerror = () => {
    source.close();
    catchUp();
  };
  events = source;
}

export function startLink() {
  connect();
  // A browser allows six connections to a host, which forgotten tabs would use up.
  document.addEventListener("visibilitychange", () =>
    document.hidden ? events?.close() : connect(),
  );
  setInterval(() => {
    const now = performance.now();
    if (now - heard > LOST_AFTER) update({ isLost: true });
    const isDown = events?.readyState === EventSource.CLOSED;
    const isSilent = now - Math.max(heard, tried) > LOST_AFTER;
    if (!document.hidden && ((isDown && now - tried > 1000) || isSilent)) connect();
  }, 250);
  watch(["live", "now"], () => {
    const time = state.live?.overview?.time;
    if (time && time !== state.figures?.time) fetchFigures();
  });
  get("session").then((visitor) => update({ visitor }), catchUp);
}

/** The twin ends the stream when the session that opened it ends. */
export const reconnect = connect;
