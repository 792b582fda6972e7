// Keyboard shortcuts, the timeline's slider, and parts of a page that load later. All else works without a script.
//
// An element with data-key is activated by that key. Rows are links with data-row, and data-row-key marks the
// actions of one row.
"use strict";

/** How long the slider must rest before its moment is loaded, in milliseconds. */
const SETTLE = 250;

/** @param {string} attribute @param {string} key @param {ParentNode | null | undefined} within */
function byKey(attribute, key, within) {
  const all = within?.querySelectorAll(`[${attribute}]`) ?? [];
  return [...all].find((element) => element.getAttribute(attribute) === key);
}

/** @param {number} step */
function moveRow(step) {
  const rows = [...document.querySelectorAll("a[data-row]")];
  const at = rows.indexOf(document.activeElement);
  const start = Math.max(0, rows.findIndex((row) => row.hasAttribute("aria-current")));
  rows[at < 0 ? start : Math.min(rows.length - 1, Math.max(0, at + step))]?.focus();
}

/** @param {KeyboardEvent} event @returns {boolean} whether the key meant something */
function handle(event) {
  const focused = document.activeElement;
  if (focused?.matches("input[type=search]")) {
    if (event.key === "Escape") focused.blur();
    if (event.key === "ArrowDown") moveRow(1);
    return event.key === "Escape" || event.key === "ArrowDown";
  }
  const onRow = focused?.matches("a[data-row]");
  const step = { j: 1, k: -1, ...(onRow && { ArrowDown: 1, ArrowUp: -1, Home: -Infinity, End: Infinity }) }[event.key];
  if (step) {
    moveRow(step);
    return true;
  }
  if (event.key === "Escape" && document.querySelector(":popover-open")) return false;
  // A key that a row can have never falls through to the whole folder.
  const row = focused?.closest("tr");
  const target = row && "rd".includes(event.key) ? byKey("data-row-key", event.key, row) : byKey("data-key", event.key, document);
  if (target instanceof HTMLInputElement) {
    target.focus();
    target.select();
  } else {
    target?.click();
  }
  return Boolean(target);
}

document.addEventListener("keydown", (event) => {
  // Some keyboards need AltGr for the brackets.
  const isChord = (event.ctrlKey || event.altKey || event.metaKey) && !event.getModifierState("AltGraph");
  if (!isChord && handle(event)) event.preventDefault();
});

const slider = document.getElementById("when");
if (slider) {
  const step = () => document.getElementById("steps").children[slider.valueAsNumber].dataset;
  let timer;
  slider.addEventListener("input", () => {
    clearTimeout(timer);
    document.getElementById("moment-title").textContent = step().title;
    document.getElementById("moment-kind").textContent = step().kind;
    slider.setAttribute("aria-valuetext", step().title);
  });
  slider.addEventListener("change", () => {
    const query = new URLSearchParams(location.search);
    query.delete("page");
    timer = setTimeout(() => location.assign(`${step().url}?${query}#when`), SETTLE);
  });
  if (location.hash === "#when") slider.focus({ preventScroll: true });
}

document.querySelector(".versions [aria-current]")?.scrollIntoView({ block: "nearest" });

// A link with data-include is replaced by the content of the page that it leads to.
for (const link of document.querySelectorAll("a[data-include]")) {
  const label = link.textContent;
  link.textContent = link.dataset.include;
  fetch(link.href)
    .then((response) => (response.ok ? response.text() : Promise.reject()))
    .then((text) => link.closest(".card").replaceWith(...new DOMParser().parseFromString(text, "text/html").querySelector("main").children))
    .catch(() => (link.textContent = label));
}
