// One session: whose it is, what it holds, and who takes part.

import { element, mark, nothing, panel, table, withAttributes } from "./dom.js";
import { timeline } from "./timeline.js";

/**
 * @param {string} topic
 * @param {Session} session
 */
export function sessionView(topic, session) {
  const current = session.contexts.find((context) => context.isCurrent);
  const suspended = session.contexts.filter((context) => !context.isCurrent);
  const back = withAttributes(element("a.back", "← Sessions"), { href: "#", id: "back" });
  return [
    element("div.title", back, element("h1", topic)),
    element(
      "div.pair",
      panel("Current context", ...(current ? banner(current) : [nothing("Nothing is current.")])),
      panel("Suspended", suspended.length > 0 ? element("ul.suspended", ...suspended.map(summary)) : nothing("None.")),
    ),
    panel("Findings", ...findings(current)),
    panel("Timeline", timeline(session)),
    panel("Subscribers", subscribers(session.subscribers)),
  ];
}

/** @param {Context} context */
function patientName({ patient }) {
  return patient ? patient.name || `Patient/${patient.id}` : "No patient";
}

/** @param {Context} context */
function banner(context) {
  const { patient, studies, report, anchor } = context;
  const facts = [
    ["MRN", patient?.mrn],
    ["Born", patient?.birthDate],
    ...studies.flatMap((study) => [
      ["Study", study.description || study.uid],
      ["Accession", study.accession],
    ]),
    report ? ["Report", [report.id, report.status].filter(Boolean).join(" · ")] : ["Anchor", anchor],
  ];
  const known = facts.filter(([, value]) => value);
  return [
    element("p.patient", patientName(context)),
    element("dl", ...known.map(([name, value]) => element("div", element("dt", name), element("dd", value)))),
  ];
}

/** @param {Context} context */
function summary(context) {
  const mrn = context.patient?.mrn;
  return element("li", element("strong", patientName(context)), element("small", mrn && `MRN ${mrn} · `, context.anchor));
}

/** @param {Context | undefined} context */
function findings(context) {
  if (!context?.observations) return [nothing("Nothing has been shared in the current context.")];
  const rows = context.findings.map(({ about, measurements }) => {
    const values = measurements.map(({ name, value }) => element("span.value", name && `${name} `, element("strong", value)));
    const cells = [[element("strong", about.name), about.label && ` ${about.label}`], [about.site], values, [about.status]];
    return element("tr", ...cells.map((children) => element("td", ...children.filter(Boolean))));
  });
  const more = context.observations - rows.length;
  return [
    table("Findings", ["Finding", "Site", "Measurements", "Status"], rows),
    more > 0 && nothing(`${more} more Observations are not shown.`),
  ];
}

/** @param {Subscriber[]} all */
function subscribers(all) {
  const rows = all.map(({ name, who, channel, isConnected, events }) =>
    element(
      "tr",
      element("td", element("strong", name), element("small", `${channel} · ${who}`)),
      element("td", isConnected ? mark("good", "●", "connected") : mark("warn", "○", "not connected")),
      element("td", ...(events.length > 0 ? events.map((event) => element("code", event)) : ["every event"])),
    ),
  );
  return all.length > 0 ? table("Subscribers", ["Name", "State", "Asked for"], rows) : nothing("Nobody is subscribed.");
}
