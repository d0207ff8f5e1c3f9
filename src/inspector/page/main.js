// Keeps the page up to date. `#TOPIC` names the session, and `?hub=NAME` an upstream hub that has a name.

import { element, mark, nothing, redraw, withAttributes } from "./dom.js";
import { sessionView } from "./session.js";

const INTERVAL_MS = 1000;
const PATIENCE_MS = 4000;
const hub = new URLSearchParams(location.search).get("hub") ?? "";

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** What was last drawn in each place, so that an unchanged page is left alone. */
const drawn = new Map();
/** @type {Date | undefined} */
let lastHeard;

function chosenTopic() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

/**
 * @param {string} id
 * @param {string} state
 * @param {() => import("./dom.js").Child[]} view
 */
function draw(id, state, view) {
  if (drawn.get(id) !== state) redraw(byId(id), ...view());
  drawn.set(id, state);
}

/** @param {string} path */
async function load(path) {
  const reply = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("The sidecar cannot be reached.");
  });
  const text = await reply.text();
  if (!reply.ok) throw new Error(`The sidecar says: ${text}.`);
  return text;
}

/** @param {Listing} listing */
function listingView({ sessions, hasMore }) {
  const items = sessions.map((session) => {
    const href = `./${session.hub ? `?hub=${encodeURIComponent(session.hub)}` : ""}#${encodeURIComponent(session.topic)}`;
    const count = `${session.subscribers} subscriber${session.subscribers === 1 ? "" : "s"}`;
    const facts = [session.hub, session.current ?? "Nothing open", count].filter(Boolean).join(" · ");
    const isChosen = session.hub === hub && session.topic === chosenTopic();
    const link = element("a", element("strong", session.topic), element("small", facts));
    return element("li", withAttributes(link, { href, id: href, "aria-current": String(isChosen) }));
  });
  return [
    items.length > 0 ? element("ul", ...items) : nothing("No application has joined a session yet."),
    hasMore && nothing("There are more. Open one by its topic."),
  ];
}

/** @param {string} [problem] */
function showLink(problem) {
  document.body.classList.toggle("stale", Boolean(problem));
  byId("trouble").hidden = !problem;
  const since = lastHeard ? ` What you see is from ${lastHeard.toLocaleTimeString()}, and may be out of date.` : "";
  draw("trouble", problem ?? "", () => [problem && `${problem}${since} Trying again…`]);
  draw("link", String(!problem), () => [problem ? mark("bad", "✕", "Not live") : mark("good", "●", "Live")]);
}

async function refresh() {
  const topic = chosenTopic();
  try {
    const session = topic && load(`session?${new URLSearchParams({ hub, topic })}`);
    const [listing, state] = await Promise.all([load("sessions"), session]);
    // A late answer must not put one session's patient under another's topic.
    if (topic !== chosenTopic()) return;
    draw("sessions", topic + listing, () => listingView(JSON.parse(listing)));
    if (topic) draw("session", topic + state, () => sessionView(topic, JSON.parse(state)));
    lastHeard = new Date();
    showLink();
  } catch (error) {
    showLink(error instanceof Error ? error.message : String(error));
  }
}

function navigate() {
  document.body.classList.toggle("chosen", Boolean(chosenTopic()));
  draw("session", `before ${chosenTopic()}`, () => [
    nothing(chosenTopic() ? "Loading…" : "Choose a session to see its patient, its findings, and who followed each event."),
  ]);
}

addEventListener("hashchange", () => {
  navigate();
  byId("session").focus({ preventScroll: true });
  void refresh();
});
byId("open").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = encodeURIComponent(byId("open").querySelector("input")?.value.trim() ?? "");
});

navigate();
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
}
