// All that a button or a key can do. A button names its command in `data-command`.
// A command has `run`, and may have `applies`, without which its button is hidden, and `isOn` if it is a switch.

import { blend } from "./blend.js";
import { documentBeside, firstCheck } from "./filmstrip.js";
import { USUAL, mayWrite, say, settings } from "./page.js";
import { isPanelShown, showPanel } from "./panel.js";
import { WHOLE } from "./viewport.js";
import { workplace } from "./workplace.js";

const ZOOM_STEP = 1.4;
const NO_EARLIER = "There is no earlier exam of this kind and eye.";
const NO_LATER = "There is no later exam of this kind and eye.";

const anyPicture = (test = () => true) => workplace.pictures.some(test);
const activePicture = () => (blend.mode ? null : workplace.active.picture);

// The viewport that zooms and pans: the blend's, the active pane's, or else the first that there is.
export function activeViewport() {
  return blend.isShown ? blend.viewport : (workplace.active.picture ?? workplace.pictures[0])?.viewport;
}

function toggle(name, applies) {
  return { applies, isOn: () => settings[name], run: () => (settings[name] = !settings[name]) };
}

export function chooseTool(name) {
  settings.tool = name;
  workplace.pictures.forEach((picture) => (picture.draft = null));
}

function tool(name, applies) {
  const run = () => {
    chooseTool(settings.tool === name ? "" : name);
    workplace.active.focus();
  };
  return { run, applies: () => !blend.mode && applies(), isOn: () => settings.tool === name };
}

function addPartners(relation) {
  return {
    relation,
    applies: () => !blend.mode && workplace.partners(relation).length > 0,
    run: async () => {
      // A pane that the last key asked for needs its partner too.
      await Promise.all(workplace.slots.map((slot) => slot.settled));
      workplace.partners(relation).forEach(([key, pane]) => workplace.add(key, { like: pane.picture }));
    },
  };
}

function blendAs(mode) {
  return { applies: () => blend.isOffered, isOn: () => blend.mode === mode, run: () => blend.toggle(mode) };
}

function moveTo(relation, whyNot) {
  return { run: (slot) => workplace.move(slot, (about) => about[relation], whyNot) };
}

// Turns to the other eye's pane if it is on the screen, and otherwise shows that eye in this one.
function showOtherEye(slot) {
  const shown = !slot.isBusy && workplace.slots.find(({ pane }) => pane && pane.key === slot.pane.about.otherEye);
  if (shown) workplace.activate(shown);
  else workplace.move(slot, (about) => about.otherEye, "The other eye has no exam of this kind on this day.");
}

// Moves every pane by one visit, but only if all can move, so that they stay a visit apart or together.
function moveAllTo(relation, whyNot) {
  const run = async () => {
    await Promise.all(workplace.slots.map((slot) => slot.settled));
    if (!workplace.panes.every(({ about }) => about[relation])) return say(whyNot);
    workplace.slots.forEach((slot) => workplace.move(slot, (about) => about[relation]));
  };
  return { run };
}

function stepInSeries(steps, whyNot) {
  const neighbour = ({ series, key }) => series[series.indexOf(key) + steps];
  return { run: (slot) => workplace.move(slot, neighbour, whyNot) };
}

function stepInFilmstrip(steps, whyNot) {
  const run = async (slot) => {
    await firstCheck;
    const key = documentBeside(slot.wantedKey, steps);
    if (key) workplace.open(slot, key);
    else say(whyNot);
  };
  return { run };
}

// Adds a pane with the nearest document that is not shown yet, or else with the same one again.
async function addPane(slot) {
  await firstCheck;
  const shownKeys = workplace.slots.map((one) => one.wantedKey);
  const nearby = [1, -1, 2, -2, 3, -3].map((steps) => documentBeside(slot.wantedKey, steps));
  workplace.add(nearby.find((key) => key && !shownKeys.includes(key)) ?? slot.wantedKey, { activates: true });
}

function reset() {
  Object.assign(settings, USUAL, { tool: settings.tool === "align" ? "align" : "" });
  workplace.pictures.forEach((picture) => (picture.draft = null));
  [blend, ...workplace.pictures].forEach(({ viewport }) => (viewport.view = WHOLE));
}

function toggleLink() {
  settings.linked = !settings.linked;
  if (workplace.active.picture) workplace.followView(workplace.active);
}

function writeNote() {
  showPanel(true);
  const field = document.querySelector("#panel textarea");
  // The field may be folded away.
  field?.closest("details")?.setAttribute("open", "");
  field?.focus();
}

const review = () => document.querySelector("#panel [data-review]")?.click();

function toggleFullScreen() {
  // The whole page, so that the patient's name stays in view.
  if (document.fullscreenElement) document.exitFullscreen();
  else document.documentElement.requestFullscreen();
}

export const commands = {
  nextDocument: stepInFilmstrip(1, "This is the last document."),
  previousDocument: stepInFilmstrip(-1, "This is the first document."),
  nextOfSeries: stepInSeries(1, "This is the last of its series."),
  previousOfSeries: stepInSeries(-1, "This is the first of its series."),
  earlier: moveTo("earlier", NO_EARLIER),
  later: moveTo("later", NO_LATER),
  allEarlier: moveAllTo("earlier", NO_EARLIER),
  allLater: moveAllTo("later", NO_LATER),
  otherEye: { run: showOtherEye },
  bothEyes: { ...addPartners("otherEye"), whyNot: "There is no other eye to add, or no room for it." },
  previousVisit: { ...addPartners("earlier"), whyNot: "There is no earlier exam to add, or no room for it." },
  addPane: { applies: () => !blend.mode && workplace.hasRoom && workplace.active.key, run: addPane },
  closePane: { applies: () => workplace.panes.length > 1, run: (slot) => workplace.close(slot) },
  linked: {
    applies: () => !blend.isShown && anyPicture((one) => anyPicture((other) => other !== one && other.goesWith(one))),
    isOn: () => settings.linked,
    run: toggleLink,
  },
  flicker: blendAs("flicker"),
  swipe: blendAs("swipe"),
  ruler: tool("ruler", () => anyPicture(({ about }) => about.hasRuler)),
  arrow: tool("arrow", () => mayWrite && anyPicture()),
  saveRuler: {
    applies: (slot) => mayWrite && Boolean(slot.pane.picture?.hasUnsavedRuler),
    run: (slot) => slot.pane.picture.marks.saveDraft(),
  },
  keyImage: {
    applies: () => mayWrite && Boolean(activePicture()),
    isOn: () => Boolean(activePicture()?.marks.keyImage),
    run: () => activePicture().marks.toggleKeyImage(),
  },
  marks: { applies: activePicture, run: () => activePicture().marks.focus() },
  zoomIn: { applies: () => anyPicture(), run: () => activeViewport().zoomBy(ZOOM_STEP) },
  zoomOut: { applies: () => anyPicture(), run: () => activeViewport().zoomBy(1 / ZOOM_STEP) },
  redFree: toggle("redFree", () => anyPicture((picture) => picture.hasRedToFilter)),
  trueScale: toggle("trueScale", () => anyPicture((picture) => picture.canBeStretched)),
  reset: { applies: () => anyPicture(), run: reset },
  fullScreen: { applies: () => document.fullscreenEnabled, run: toggleFullScreen },
  keys: { run: () => document.getElementById("keys").showModal() },
  panel: { isOn: isPanelShown, run: () => showPanel(!isPanelShown()) },
  note: { applies: () => mayWrite, run: writeNote },
  review: { run: review },
  report: { run: () => document.getElementById("report")?.click() },
};
