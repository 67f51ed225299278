// Paints the whole map: the burst's area, the pipes, the equipment, and then the labels.

import { amount, bare, settingIn } from "../format.js";
import { isEstimated, nameOf, network, nounOf, own, placeOf, valves } from "../site.js";
import { state } from "../state.js";
import { pointOf, spacing } from "./geometry.js";
import { Labels } from "./labels.js";
import { LAYERS, picture } from "./layers.js";
import { drawLinks, drawNodes } from "./pipes.js";
import { drawSymbol, INK, PURPLE } from "./symbols.js";

/** @import {Api, Place} from "../state.js" */
/** @import {Camera} from "./camera.js" */
/** @typedef {{symbol: string, place: Place, share?: number}} Fixture */

const LIKELY = 0.9; // the burst is within its area with about this probability
const MOST_LABELS = 150;

/** @type {Fixture[]} */
export const equipment = [
  ...network.sensors.flatMap((sensor, index) => {
    const isAtSource = sensor.on === "node" && network.nodes.kind[sensor.index] !== "junction";
    if (!isEstimated(sensor) || isAtSource) return [];
    const symbol = ["flow", "demand"].includes(sensor.kind) ? "meter" : "gauge";
    return { symbol, place: /** @type {Place} */ ({ kind: "sensor", index }), share: 0.25 };
  }),
  ...network.links.kind.flatMap((kind, index) => {
    if (!valves.has(index) && ["pipe", "check valve"].includes(kind)) return [];
    const symbol = valves.has(index) ? "valve" : kind === "pump" ? "pump" : "other valve";
    return { symbol, place: /** @type {Place} */ ({ kind: "link", index }) };
  }),
  ...network.nodes.kind.flatMap((symbol, index) =>
    symbol === "junction" ? [] : { symbol, place: /** @type {Place} */ ({ kind: "node", index }) },
  ),
];

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {Camera} camera
 * @param {number} rem px
 */
export function paint(pen, camera, rem) {
  const [shown, room, { mode }] = [picture(), spacing * camera.scale, state];
  const overview = mode?.kind === "past" ? null : state.live?.overview;
  const labels = new Labels(pen, 0.85 * rem, camera);
  const size = ((equipment.length > 150 && room < 14 ? 0.6 : 1) * rem) / 14;
  /**
   * @param {Place} place
   * @param {number} [share]
   */
  const onScreen = (place, share) => {
    const [x, y, angle] = pointOf(place, share);
    return [camera.screenX(x), camera.screenY(y), angle];
  };
  /**
   * @param {Fixture} fixture
   * @param {number} scale
   */
  const put = ({ symbol, place, share }, scale) => {
    let [x, y, angle] = onScreen(place, share);
    if (x < -20 || y < -20 || x > camera.width + 20 || y > camera.height + 20) return;
    if (place.kind === "sensor") {
      const isBeside = network.sensors[place.index].on === "node" && room > 14;
      if (isBeside) [x, y] = [x + (symbol === "meter" ? 9 : -9) * size, y + 9 * size];
    }
    drawSymbol(pen, symbol, x, y, scale, angle);
    labels.keepClear(x, y, 6 * scale);
  };

  pen.clearRect(0, 0, camera.width, camera.height);
  for (const burst of overview?.bursts ?? [])
    drawArea(
      pen,
      likelyPlaces(burst).map((p) => onScreen(p)),
      room,
    );
  const links = drawLinks(pen, camera, shown, room);
  const nodes = shown ? drawNodes(pen, camera, shown, room) : [];
  for (const fixture of equipment) put(fixture, size);

  /** @type {[Place, string, string][]} */
  const flags = [];
  for (const tag of Object.keys(overview?.failed_sensors ?? {})) {
    const place = placeOf("sensor", tag);
    if (place) put({ symbol: "failed sensor", place, share: 0.25 }, rem / 14);
  }
  for (const burst of overview?.bursts ?? []) {
    const [place] = likelyPlaces(burst);
    if (!place) continue;
    put({ symbol: "burst", place }, rem / 12);
    flags.push([place, `Burst, about ${amount(burst.flow_m3h, "flow", 0)}`, "#9a5400"]);
  }
  for (const [place, text] of changes()) {
    if (place.kind === "link" && valves.has(place.index)) put({ symbol: "moved", place }, rem / 14);
    flags.push([place, text, PURPLE]);
  }
  if (state.selected) {
    const [x, y] = onScreen(state.selected, state.selected.kind === "sensor" ? 0.25 : 0.5);
    [pen.strokeStyle, pen.lineWidth] = [INK, 2];
    pen.beginPath();
    pen.arc(x, y, 0.9 * rem, 0, 2 * Math.PI);
    pen.stroke();
    flags.push([state.selected, `${nounOf(state.selected)} ${nameOf(state.selected)}`, INK]);
  }
  for (const [place, text, colour] of flags.slice(-30)) {
    const [x, y] = onScreen(place);
    if (x > 0 && y > 0 && x < camera.width && y < camera.height) labels.add(text, x, y, colour);
  }

  const kind = shown?.layer.on ?? "node";
  const inView = kind === "node" ? nodes : links;
  if (!shown || room < 30 || inView.length > MOST_LABELS) return;
  const isChange = !Object.values(LAYERS).includes(shown.layer);
  for (const index of links) {
    for (let share = 0.1; share < 1; share += 0.1) {
      const [x, y] = onScreen({ kind: "link", index }, share);
      labels.avoid(x, y);
    }
  }
  for (const index of inView) {
    const [x, y, angle] = onScreen({ kind, index }, 0.7);
    const flow = kind === "link" && shown.figures.flow_m3h[index];
    if (flow)
      drawArrow(pen, x, y, angle + (flow < 0 ? Math.PI : 0), shown.shades[shown.linkShade[index]]);
    if (shown.values[index] === null) continue;
    const value = isChange ? shown.figures.pressure_m[index] : shown.values[index];
    labels.add((isChange ? "→" : "") + bare(value, shown.layer.quantity), x, y);
  }
}

/** @param {Api["BurstState"]} burst */
function likelyPlaces({ places }) {
  let sum = 0;
  return places.flatMap(({ node, probability }) => {
    const place = sum < LIKELY && placeOf("node", node);
    sum += probability;
    return place || [];
  });
}

/** @returns {[Place, string][]} What a preview or a what-if changes */
function changes() {
  const { mode, live } = state;
  if (mode?.kind === "what-if")
    return mode.places.map((place) => [place, `${nounOf(place)} ${nameOf(place)}`]);
  const advice = mode?.kind === "advice" ? live?.overview?.advice : null;
  return (advice?.moves ?? []).flatMap(({ link, present, unit }, i, moves) => {
    const place = placeOf("link", link);
    const quantity = settingIn(unit);
    if (!place || moves.findIndex((move) => move.link === link) < i) return [];
    return [
      [place, `${bare(present, quantity)} → ${amount(own(advice?.settings, link), quantity)}`],
    ];
  });
}

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {number[][]} points
 * @param {number} room
 */
function drawArea(pen, points, room) {
  const radius = Math.max(0.45 * room, 24);
  pen.beginPath();
  for (const [x, y] of points) {
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  }
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth] = ["#d98200", "#f8dfb4", 3];
  pen.stroke();
  pen.fill();
}

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {number} x
 * @param {number} y
 * @param {number} angle
 * @param {string} colour
 */
function drawArrow(pen, x, y, angle, colour) {
  pen.beginPath();
  for (const turn of [0, 2.3, -2.3])
    pen.lineTo(x + 7 * Math.cos(angle + turn), y + 7 * Math.sin(angle + turn));
  pen.fillStyle = colour;
  pen.fill();
}
