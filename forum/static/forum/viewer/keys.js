// The viewer's keys. The list that "?" shows is in templates/viewer/_keys.html.

import { blend } from "./blend.js";
import { activeViewport, chooseTool } from "./commands.js";
import { settings } from "./page.js";
import { redraw, run } from "./toolbar.js";
import { workplace } from "./workplace.js";

const COMMANDS = {
  j: "nextDocument",
  k: "previousDocument",
  ".": "nextOfSeries",
  ",": "previousOfSeries",
  "[": "earlier",
  "]": "later",
  "{": "allEarlier",
  "}": "allLater",
  o: "otherEye",
  e: "bothEyes",
  p: "previousVisit",
  d: "addPane",
  x: "closePane",
  l: "linked",
  b: "flicker",
  w: "swipe",
  i: "panel",
  "+": "zoomIn",
  "=": "zoomIn",
  "-": "zoomOut",
  g: "redFree",
  t: "trueScale",
  0: "reset",
  f: "fullScreen",
  r: "ruler",
  a: "arrow",
  s: "keyImage",
  m: "marks",
  n: "note",
  v: "review",
  c: "report",
  "?": "keys",
};
// Only these go on while their key is held.
const REPEATING = "jk.,[]+=-";
const DIRECTIONS = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
  PageUp: [0, -1],
  PageDown: [0, 1],
};
// In pixels. The steps are finer while a tool is on, to bring a point under the cross.
const PAN_STEP = { plain: 40, fine: 6 };
const FIELDS = "input:not([type=range]), textarea, select, [contenteditable]";

function onArrow([x, y], { shiftKey, repeat }) {
  const { picture, about } = workplace.active;
  const step = settings.tool ? PAN_STEP.fine : PAN_STEP.plain;
  const hasFrames = picture?.about.count > 1;
  if (blend.isShown && !shiftKey) {
    blend.step(x + y);
  } else if (shiftKey || (!hasFrames && about.series.length < 2)) {
    activeViewport()?.panBy(-x * step, -y * step);
  } else if (hasFrames) {
    picture.scrollTo(picture.index + x + y);
  } else if (!repeat || !workplace.activeSlot.isBusy) {
    run(x + y > 0 ? "nextOfSeries" : "previousOfSeries");
  }
}

function onEnd(isFirst) {
  const { picture, about } = workplace.active;
  const end = ({ series }) => series.at(isFirst ? 0 : -1);
  if (picture?.about.count > 1) picture.scrollTo(isFirst ? 0 : picture.about.count - 1);
  else if (end(about) !== about.key) workplace.move(workplace.activeSlot, end);
}

function onEscape(target) {
  if (target.closest(`${FIELDS}, #side, .mark-list, .reel`)) {
    workplace.active.focus();
    if (blend.isShown) blend.viewport.canvas.focus();
  } else if (blend.mode) {
    blend.close();
  } else {
    chooseTool("");
    redraw();
  }
}

// Acts on a key that a focused control may want for itself. Returns whether the viewer has used it.
function onSharedKey(event) {
  const { key, target } = event;
  const { picture } = workplace.active;
  const isMoving = key in DIRECTIONS || key === "Home" || key === "End";
  if (target.closest(isMoving ? "input, video, .sheet, .values" : "a, button, summary, video")) return false;
  if (key in DIRECTIONS) onArrow(DIRECTIONS[key], event);
  else if (isMoving) onEnd(key === "Home");
  else if (key === " " && blend.isShown) blend.togglePause();
  else if (key === " " && settings.tool && picture) picture.pointAtCross();
  else if (key === "Enter" && settings.tool === "align") blend.show();
  else if (key === "Enter") run("saveRuler");
  else return false;
  return true;
}

document.addEventListener("keydown", (event) => {
  const { target } = event;
  if (event.defaultPrevented || event.isComposing || document.querySelector("dialog[open]")) return;
  if (event.key === "Escape") return onEscape(target);
  // Many keyboards need AltGr or Option for the brackets.
  const isBracket = "[]{}".includes(event.key) && event.altKey;
  if (event.metaKey || ((event.ctrlKey || event.altKey) && !isBracket)) return;
  if (target.closest(`${FIELDS}, #side`)) return;
  const key = event.key.toLowerCase();
  const slot = "1234".includes(key) && workplace.slots[key - 1];
  if (Object.hasOwn(COMMANDS, key)) {
    event.preventDefault();
    if (!event.repeat || (REPEATING.includes(key) && !workplace.activeSlot.isBusy)) run(COMMANDS[key]);
  } else if (slot?.pane) {
    workplace.activate(slot);
    slot.pane.focus();
  } else if (onSharedKey(event)) {
    event.preventDefault();
  }
});
