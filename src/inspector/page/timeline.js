// A session's requests, the latest first, with a lane for each subscriber's name.

import { element, mark, nothing, table, withAttributes } from "./dom.js";

/** @type {Record<Receipt["state"], [string, string, string]>} */
const STATES = {
  followed: ["good", "✓", "followed"],
  refused: ["bad", "✕", "refused"],
  timed_out: ["bad", "!", "no answer"],
  not_connected: ["warn", "○", "missed it"],
  sent: ["plain", "→", "delivered"],
  not_subscribed: ["faint", "–", "did not ask"],
};

/** @type {Map<string, [string, string, string]>} */
const MOVES = new Map([
  ["subscribe", ["plain", "+", "subscribed"]],
  ["connect", ["plain", "●", "connected"]],
  ["disconnect", ["warn", "○", "disconnected"]],
  ["unsubscribe", ["plain", "−", "left"]],
]);

/** @param {Session} session */
export function timeline({ history, subscribers }) {
  if (history.length === 0) return nothing("No request has been made yet.");
  const named = history.flatMap((entry) => [...entry.receipts.map(({ name }) => name), entry.subscriber ?? []].flat());
  const lanes = [...new Set([...subscribers.map(({ name }) => name), ...named])];
  const rows = history.toReversed().map((entry) => row(entry, lanes, laneOfSender(entry, subscribers)));
  const whole = table("Timeline", ["Time", "Request", ...lanes], rows);
  whole.classList.add("timeline");
  return whole;
}

/**
 * An HTTP request names no subscriber, so it is given to one only if no other has the same token or address.
 * @param {Entry} entry
 * @param {Subscriber[]} subscribers
 */
function laneOfSender({ subscriber, sender }, subscribers) {
  const alike = subscribers.filter(({ who }) => who === sender);
  const isShared = sender === "127.0.0.1" || sender === "::1";
  return subscriber ?? (alike.length === 1 && !isShared ? alike[0].name : null);
}

/**
 * @param {Entry} entry
 * @param {string[]} lanes
 * @param {string | null} senderLane
 */
function row(entry, lanes, senderLane) {
  const { time, name, id, anchor, sender, refusal, detail } = entry;
  const move = id === null && !refusal ? MOVES.get(name) : undefined;
  const from = !move && (senderLane ?? sender);
  const request = element(
    "td.request",
    withAttributes(element("strong", name), { title: id ? `id ${id}` : "" }),
    refusal && mark("bad", "✕", refusal),
    element("span.about", [anchor, from && `from ${from}`].filter(Boolean).join(" · ")),
    detail && detail !== entry.subscriber && element("span.detail", detail),
  );
  const cells = lanes.map((lane) => {
    const receipts = entry.receipts.filter((receipt) => receipt.name === lane);
    // A sender's own echo is no news, unless something went wrong with it.
    const told = receipts.filter(({ state }) => lane !== senderLane || STATES[state][0] === "bad");
    const own = lane === senderLane && mark(...(move ?? ["sender", "▶", "sent it"]));
    return element("td.lane", own, ...told.map(receiptMark));
  });
  const clock = new Date(time).toLocaleTimeString([], { hour12: false });
  const kind = refusal || name === "SyncError" ? ".fault" : move ? ".move" : "";
  return element(`tr${kind}`, element("td.time", withAttributes(element("time", clock), { title: time })), request, ...cells);
}

/** @param {Receipt} receipt */
function receiptMark({ state, status }) {
  const [tone, sign, words] = STATES[state];
  return mark(tone, sign, state === "refused" && status >= 300 ? `${words} ${status}` : words);
}
