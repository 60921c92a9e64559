// The viewer's toolbar and keys, and keeping its panes in step.

import { Pane } from "./pane.js";

const USUAL = { brightness: 1, contrast: 1, redFree: false, trueScale: false, ruler: false, linked: true };
const PAN_STEP = 40;
const settings = { ...USUAL };
const all = (selector) => [...document.querySelectorAll(selector)];
const panes = all(".pane:has(.picture)").map((element) => new Pane(element, settings, follow));
let active = panes[0];

function follow(leader, what) {
  active = leader;
  for (const pane of settings.linked ? panes.filter((one) => one !== leader) : []) {
    if (what === "view") pane.view = leader.view;
    // Scans with different numbers of B-scans stay at the same share of their way.
    const share = (leader.index * (pane.about.count - 1)) / (leader.about.count - 1 || 1);
    pane.show(what === "view" ? pane.index : pane.about.isPaged ? leader.index : share);
  }
}

function apply(changes) {
  Object.assign(settings, changes);
  all("[data-toggle]").forEach((button) => button.setAttribute("aria-pressed", settings[button.dataset.toggle]));
  all("[data-set]").forEach((input) => (input.value = settings[input.dataset.set]));
  panes.forEach((pane) => pane.draw());
}

const tools = {
  in: () => active.zoomBy(1.4),
  out: () => active.zoomBy(1 / 1.4),
  reset: () => (apply(USUAL), panes.forEach((pane) => pane.zoomBy(0))),
  // The whole page, so that the patient's name stays in view.
  full: () => (document.fullscreenElement ? document.exitFullscreen() : document.documentElement.requestFullscreen()),
};
all("[data-tool]").forEach((button) => button.addEventListener("click", tools[button.dataset.tool]));
all("[data-toggle]").forEach((button) => button.addEventListener("click", () => apply({ [button.dataset.toggle]: !settings[button.dataset.toggle] })));
all("[data-set]").forEach((input) => input.addEventListener("input", () => apply({ [input.dataset.set]: input.value })));
panes.forEach((pane) => pane.canvas.addEventListener("focus", () => (active = pane)));

const offered = {
  redFree: panes.some(({ about }) => !about.isScan && !about.isPaged),
  trueScale: panes.some(({ about }) => about.isScan && about.spacings[0]),
  ruler: panes.some(({ about }) => about.hasRuler),
};
all("[data-toggle]").forEach((button) => (button.hidden = offered[button.dataset.toggle] === false));

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input:not([type=range]), .sheet, video")) return;
  const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1], PageUp: [0, -1], PageDown: [0, 1] }[event.key];
  if (arrow && active && !event.target.matches("input")) {
    event.preventDefault();
    if (event.shiftKey || active.about.count === 1) active.panBy(-arrow[0] * PAN_STEP, -arrow[1] * PAN_STEP);
    else active.scrollTo(active.index + arrow[0] + arrow[1]);
  }
  all("[data-key]:not([hidden])").find((control) => control.dataset.key === event.key.toLowerCase().replace("=", "+"))?.click();
});

for (const video of all("video")) {
  const explain = () => (video.nextElementSibling.hidden = false);
  video.error ? explain() : video.addEventListener("error", explain);
}
