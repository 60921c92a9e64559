// The viewer's toolbar and keys, and keeping its panes in step.

import { Pane } from "./pane.js";

const USUAL = { brightness: 1, contrast: 1, redFree: false, trueScale: false, ruler: false, linked: true };
const PAN_STEP = 40;
const DIRECTIONS = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
  PageUp: [0, -1],
  PageDown: [0, 1],
};
const settings = { ...USUAL };
const all = (selector) => [...document.querySelectorAll(selector)];
const panes = all(".pane:has(.picture)").map((element) => new Pane(element, settings, follow));
let active = panes[0];

// Makes the linked panes follow the one that has changed its "view" or its "index".
function follow(leader, what) {
  active = leader;
  if (!settings.linked) return;
  for (const pane of panes.filter((other) => other !== leader)) {
    if (what === "view") {
      pane.view = leader.view;
      pane.show(pane.index);
    } else if (pane.about.isPaged) {
      pane.show(leader.index);
    } else {
      // Scans with different numbers of B-scans stay at the same share of their way.
      pane.show((leader.index * (pane.about.count - 1)) / (leader.about.count - 1 || 1));
    }
  }
}

function showSettings() {
  all("[data-toggle]").forEach((button) => button.setAttribute("aria-pressed", settings[button.dataset.toggle]));
  all("[data-set]").forEach((input) => (input.value = settings[input.dataset.set]));
  panes.forEach((pane) => pane.draw());
}

function change(name, value) {
  settings[name] = value;
  showSettings();
}

const tools = {
  in: () => active.zoomBy(1.4),
  out: () => active.zoomBy(1 / 1.4),
  reset: () => {
    Object.assign(settings, USUAL);
    showSettings();
    panes.forEach((pane) => pane.zoomBy(0));
  },
  // The whole page, so that the patient's name stays in view.
  full: () => (document.fullscreenElement ? document.exitFullscreen() : document.documentElement.requestFullscreen()),
};
all("[data-tool]").forEach((button) => button.addEventListener("click", tools[button.dataset.tool]));
for (const button of all("[data-toggle]")) {
  const name = button.dataset.toggle;
  button.addEventListener("click", () => change(name, !settings[name]));
}
for (const input of all("[data-set]")) {
  input.addEventListener("input", () => change(input.dataset.set, input.value));
}
panes.forEach((pane) => pane.canvas.addEventListener("focus", () => (active = pane)));

const offered = {
  redFree: panes.some(({ about }) => !about.isScan && !about.isPaged),
  trueScale: panes.some(({ about }) => about.isScan && about.spacings[0]),
  ruler: panes.some(({ about }) => about.hasRuler),
};
all("[data-toggle]").forEach((button) => (button.hidden = offered[button.dataset.toggle] === false));

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches("input:not([type=range]), .sheet, video")) return;
  const arrow = DIRECTIONS[event.key];
  if (arrow && active && !event.target.matches("input")) {
    event.preventDefault();
    if (event.shiftKey || active.about.count === 1) active.panBy(-arrow[0] * PAN_STEP, -arrow[1] * PAN_STEP);
    else active.scrollTo(active.index + arrow[0] + arrow[1]);
  }
  const pressed = event.key.toLowerCase().replace("=", "+");
  all("[data-key]:not([hidden])").find((control) => control.dataset.key === pressed)?.click();
});

for (const video of all("video")) {
  const explain = () => (video.nextElementSibling.hidden = false);
  if (video.error) explain();
  else video.addEventListener("error", explain);
}
