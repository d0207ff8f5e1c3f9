// Builds elements. A string always becomes a text node, so nothing that an application sent can be markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @param {string} selector a tag and its classes, such as `span.mark.good`
 * @param {Child[]} children
 */
export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children.filter((child) => typeof child === "string" || child instanceof Node));
  return made;
}

/**
 * @param {HTMLElement} target
 * @param {Record<string, string>} attributes
 */
export function withAttributes(target, attributes) {
  Object.entries(attributes).forEach(([name, value]) => target.setAttribute(name, value));
  return target;
}

/**
 * A state, told by a sign and by words as well as by its colour.
 * @param {string} tone
 * @param {string} sign
 * @param {string} words
 */
export function mark(tone, sign, words) {
  return element(`span.mark.${tone}`, withAttributes(element("span", sign), { "aria-hidden": "true" }), words);
}

/**
 * On a narrow screen each row becomes a card, whose cells are labelled with their headings.
 * @param {string} name
 * @param {string[]} headings
 * @param {HTMLElement[]} rows
 */
export function table(name, headings, rows) {
  for (const row of rows) {
    [...row.children].forEach((cell, index) => cell.setAttribute("data-heading", headings[index]));
  }
  const head = element("tr", ...headings.map((text) => withAttributes(element("th", text), { scope: "col" })));
  const whole = element("table", element("thead", head), element("tbody", ...rows));
  return withAttributes(element("div.scroll", whole), { id: name, role: "region", "aria-label": name, tabindex: "0" });
}

/**
 * @param {string} title
 * @param {Child[]} children
 */
export function panel(title, ...children) {
  return element("section.panel", element("h2", title), ...children);
}

/** @param {string} words */
export function nothing(words) {
  return element("p.nothing", words);
}

/**
 * Replaces what `place` holds, and keeps the focus and the scrolling of elements that have an id.
 * @param {HTMLElement} place
 * @param {Child[]} children
 */
export function redraw(place, ...children) {
  const focused = place.contains(document.activeElement) ? document.activeElement?.id : undefined;
  const scrolled = [...place.querySelectorAll(".scroll")].map(({ id, scrollLeft }) => ({ id, scrollLeft }));
  place.replaceChildren(...element("div", ...children).childNodes);
  scrolled.forEach(({ id, scrollLeft }) => document.getElementById(id)?.scrollTo(scrollLeft, 0));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}
