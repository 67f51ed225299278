// The advice, its reasons, and the way to approve it.

import { send } from "../api.js";
import { ask, field } from "../dialogs.js";
import { button, emptyState, facts, find, make, plain, show, table } from "../dom.js";
import { amount, bare, counted, sentence, settingIn, unitOf, when } from "../format.js";
import { doubt } from "../freshness.js";
import { toPlace, warning } from "../marks.js";
import { isOperator } from "../session.js";
import { placeOf } from "../site.js";
import { state, update, watch } from "../state.js";

/** @import {Api} from "../state.js" */
/** @typedef {Api["AdviceReport"]} Advice */

const PROGRESS = {
  waiting: "waiting",
  sent: "sent…",
  followed: "✓ followed",
  not_followed: "✕ did not follow",
  not_sent: "not sent",
};
const ORDER_SHOWN_FOR = 30 * 60_000; // ms after its end

export function startAdvice() {
  watch(["live", "mode", "units", "isLost", "now"], () => {
    const { overview, orders } = state.live ?? {};
    if (state.mode?.kind === "advice" && !overview?.advice.moves.length)
      return update({ mode: null });
    if (!overview || !orders)
      return show(find("#advice"), emptyState("No advice yet", "It comes with the first cycle."));
    const { order } = orders;
    const isRecent = order?.ended && state.now - Date.parse(order.ended) < ORDER_SHOWN_FOR;
    const parts =
      order?.state === "running"
        ? [progress(order)]
        : [card(overview.advice, orders), isRecent && progress(order)];
    show(find("#advice"), parts);
  });
}

/**
 * @param {Advice} advice
 * @param {Api["Orders"]} orders
 */
function card(advice, orders) {
  const { verdict, moves, before, after, limiting, caveats, confidence } = advice;
  const title = {
    move: counted(moves.length, "valve move"),
    hold: "Leave the valves as they are",
    withheld: "Advice is withheld",
  }[verdict];
  /**
   * @param {number | null} from
   * @param {number | null} to
   */
  const change = (from, to) =>
    `${moves.length ? `${bare(from, "pressure")} → ` : ""}${amount(to, "pressure")}`;
  const reason = caveats.reduce((text, caveat) => text.replace(caveat, ""), advice.reason).trim();
  const tank = advice.tanks.reduce(
    (a, b) => (a.lowest_level_m - a.reserve_m < b.lowest_level_m - b.reserve_m ? a : b),
    advice.tanks[0],
  );
  return make(
    "article",
    { "data-key": "advice" },
    plain(
      "h2",
      title,
      advice.modes.map((mode) => plain("span.tag", `${mode} mode`)),
    ),
    reason && plain("p", sentence(reason)),
    caveats.map((caveat) => warning(sentence(caveat))),
    verdict === "withheld" &&
      plain(
        "p.quiet",
        "No saving is sought on a doubtful estimate. A move that raises a failing pressure would still be advised.",
      ),
    moves.length > 0 && [movesTable(moves, true), actions(advice, orders)],
    verdict !== "withheld" &&
      facts([
        ["Mean pressure", change(before.mean_m, after.mean_m)],
        ["Lowest customer", change(before.lowest_m, after.lowest_m)],
        ["Leakage saved", advice.leakage_saved_m3h > 0 && amount(advice.leakage_saved_m3h, "flow")],
        [
          "Limited by",
          limiting && [
            "node ",
            toPlace(placeOf("node", limiting.node)),
            `, floor ${bare(limiting.floor_m, "pressure")} + ${amount(limiting.margin_m, "pressure")} margin`,
          ],
        ],
        [
          "Tank outlook",
          tank && [
            toPlace(placeOf("node", tank.node)),
            ` at least ${bare(tank.lowest_level_m, "length")}, reserve ${amount(tank.reserve_m, "length")}`,
          ],
        ],
        ["Left under floor", advice.short_count > 0 && counted(advice.short_count, "node")],
        [
          "Confidence",
          confidence !== null && `${Number((100 * confidence).toFixed(2))} % that a floor holds`,
        ],
        ["Valid until", advice.expires && when(advice.expires)],
      ]),
    advice.leakage_saved_m3h > 0 && plain("p.quiet.small", sentence(advice.leakage_assumption)),
  );
}

/**
 * @param {Api["Move"][]} moves
 * @param {boolean} hasLinks
 */
export const movesTable = (moves, hasLinks) =>
  table(
    ["Valve, in order", ">From", ">To", `>Lowest after, ${unitOf("pressure")}`],
    moves.map(({ link, present, advised, unit, after }) => [
      hasLinks ? toPlace(placeOf("link", link)) : link,
      amount(present, settingIn(unit)),
      plain("strong", advised > present ? "↑ " : "↓ ", amount(advised, settingIn(unit))),
      bare(after.lowest_m, "pressure"),
    ]),
  );

/**
 * @param {Advice} advice
 * @param {Api["Orders"]} orders
 */
function actions(advice, orders) {
  const isPreviewed = state.mode?.kind === "advice";
  const isRejected = orders.rejected === advice.id;
  const disabled = isRejected || state.isLost;
  return [
    plain(
      "div.actions",
      orders.enabled && button("Approve…", approve, { class: "primary", disabled }),
      button("Reject…", () => reject(advice.id, "Reject"), { disabled }),
      button("Preview on map", () => update({ mode: isPreviewed ? null : { kind: "advice" } }), {
        "aria-pressed": String(isPreviewed),
      }),
    ),
    isRejected && plain("p.quiet", "This advice has been rejected."),
    !orders.enabled &&
      plain(
        "p.quiet.small",
        "Commands are off for this site. Make the moves from the SCADA, in this order.",
      ),
  ];
}

/** The dialog holds the very advice that is approved, whatever cycles come meanwhile. */
async function approve() {
  if (!(await isOperator())) return;
  const advice = state.live?.overview?.advice;
  if (!advice?.id) return;
  const fault = doubt();
  const content = [
    fault && warning(fault.join(". ")),
    movesTable(advice.moves, false),
    plain(
      "p.quiet",
      "The twin checks them again on the latest readings, and sends each only once those before it have been made.",
    ),
  ];
  const title = `Send ${counted(advice.moves.length, "move")} to the valves?`;
  await ask(title, content, "Approve and send", () => send(`advice/${advice.id}/approve`));
}

/**
 * @param {string | null | undefined} id
 * @param {string} verb
 */
async function reject(id, verb) {
  if (!(await isOperator())) return;
  const reason = field("Reason, for the audit trail", { name: "reason", maxlength: 500 });
  await ask(`${verb} these moves?`, reason, verb, (body) => send(`advice/${id}/reject`, body));
}

/** @param {Api["Order"]} order */
function progress(order) {
  const title = {
    running: "Moving the valves",
    done: "The moves were made",
    stopped: "The moves were stopped",
  };
  return make(
    "article",
    { "data-key": "order" },
    plain("h2", title[order.state]),
    plain("p.quiet", `Approved by ${order.by} at ${when(order.approved)}.`),
    order.reason && warning(sentence(order.reason)),
    table(
      ["Valve", ">To", "State"],
      order.moves.map(({ link, setting, unit, state }) => [
        toPlace(placeOf("link", link)),
        amount(setting, settingIn(unit)),
        PROGRESS[state],
      ]),
    ),
    order.state === "running" &&
      plain(
        "div.actions",
        button("Stop…", () => reject(order.advice, "Stop")),
      ),
  );
}
