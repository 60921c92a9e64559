// Keeps the URL, the form #shown and the link to the report in step with the panes, and opens links in place.

import { workplace } from "./workplace.js";

// Browsers refuse to change the URL as often as a wheel changes frames.
const URL_DELAY_MS = 120;
const form = document.getElementById("shown");
let urlTimer;
let announced = summary();

function summary() {
  const states = workplace.panes.map(({ key, about }) => [key, about.state]);
  return [states, workplace.panes.indexOf(workplace.active)].join();
}

function shownPairs() {
  return workplace.panes.filter(({ key }) => key).flatMap(({ key, frame }) => [
    ["d", key],
    ["frame", frame]
  ]);
}

export function viewerUrl(pairs) {
  return `${location.pathname}?${new URLSearchParams(pairs)}`;
}

function writeUrl() {
  history.replaceState(null, "", viewerUrl(shownPairs()));
}

function writeForm() {
  const input = ([name, value]) => Object.assign(document.createElement("input"), { type: "hidden", name, value });
  form.replaceChildren(...[...shownPairs(), ["active", workplace.active.key ?? ""]].map(input));
  const report = document.getElementById("report");
  if (report) report.search = new URLSearchParams(shownPairs());
}

export function announceChange() {
  document.body.dispatchEvent(new Event("viewer:changed", { bubbles: true }));
}

// Returns the documents that a link to this viewer names, each with its frame or 0. Other links name none.
function chosenBy(link) {
  if (link.origin !== location.origin || link.pathname !== location.pathname) return [];
  const query = new URLSearchParams(link.search);
  const frames = query.getAll("frame");
  const chosen = query.getAll("d").map((key, place) => ({ key: Number(key), frame: parseInt(frames[place]) || 0 }));
  return chosen.filter(({ key }) => key > 0);
}

document.addEventListener("viewer:arranged", () => {
  writeForm();
  writeUrl();
  if (announced === summary()) return;
  announced = summary();
  announceChange();
});

document.addEventListener("pane:scrolled", () => {
  writeForm();
  clearTimeout(urlTimer);
  urlTimer = setTimeout(writeUrl, URL_DELAY_MS);
});

document.addEventListener("click", (event) => {
  const link = event.target.closest("#side a[href], .reel a[href]");
  const chosen = link ? chosenBy(link) : [];
  if (!chosen.length || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const [{ key, frame }] = chosen;
  if (chosen.length > 1) workplace.showOnly(chosen);
  else if (event.shiftKey) workplace.add(key, { frame, activates: true });
  else workplace.turnTo(key, frame);
  workplace.active.focus();
});
