// The strip of the patient's documents. Asking for it again is also how the viewer learns that the record has changed.

import { viewerUrl } from "./address.js";
import { Outdated, all, ask, documentUrl, filmstripUrl } from "./page.js";
import { workplace } from "./workplace.js";

const ASK_EVERY_MS = 10_000;
// Turning to another document asks too, but no more often than this.
const LEAST_PAUSE_MS = 2000;
const EYES = { R: "OD", L: "OS", B: "OU" };
const STEPS = { ArrowLeft: -1, ArrowRight: 1 };
const strip = document.querySelector(".filmstrip");
const reel = strip.querySelector(".reel");
const onlyKeyImages = strip.querySelector("[data-only-key-images]");
const copyOf = (id) => document.importNode(document.getElementById(id).content.firstElementChild, true);

// In the order of the strip. Each has `keys`, `eye`, `label`, `keyImages` and its `tile`.
let stacks = [];
let stackByKey = new Map();
let version = "";
let banner;
let lastTile;
let checkedAt = 0;
let checking = Promise.resolve();

function tileFor(stack, day, key, frame) {
  const tile = copyOf("reel-tile");
  const eye = tile.querySelector(".eye");
  tile.href = viewerUrl(frame ? { d: key, frame } : { d: key });
  tile.title = [EYES[stack.eye], stack.label, day].filter(Boolean).join(" · ");
  tile.querySelector("img").src = documentUrl(key, frame ? `thumbnail?frame=${frame}` : "thumbnail");
  tile.querySelector(".name").textContent = stack.label;
  eye.textContent = EYES[stack.eye] ?? "";
  if (stack.eye) eye.classList.add(stack.eye);
  return tile;
}

// Returns a stack's tile, and one for each of its key images. A lone photograph only gets a star.
function tilesOf(stack, day) {
  const { keys, keyImages } = stack;
  stack.tile = tileFor(stack, day, keys[0]);
  if (keys.length > 1) {
    stack.tile.classList.add("stack-of-many");
    Object.assign(stack.tile.querySelector(".size"), { hidden: false, textContent: keys.length });
  }
  const starred = keyImages.map(({ key, frame, label }) => {
    const tile = tileFor(stack, day, key, frame);
    tile.classList.add("key-image");
    tile.querySelector(".starred").hidden = false;
    if (label) tile.querySelector(".name").textContent = label;
    return tile;
  });
  if (keys.length === 1 && keyImages.length === 1 && keyImages[0].frame === 1) stack.tile = starred.pop();
  return [stack.tile, ...starred];
}

function render(visits) {
  const { scrollLeft } = reel;
  const focusedUrl = reel.contains(document.activeElement) && document.activeElement.href;
  const groups = visits.map(({ title, stacks: ofVisit }) => {
    const group = copyOf("reel-visit");
    group.setAttribute("aria-label", title);
    group.firstElementChild.textContent = title;
    group.lastElementChild.append(...ofVisit.flatMap((stack) => tilesOf(stack, title)));
    group.classList.toggle("has-key-images", ofVisit.some(({ keyImages }) => keyImages.length));
    return group;
  });
  stacks = visits.flatMap((visit) => visit.stacks);
  stackByKey = new Map(stacks.flatMap((stack) => stack.keys.map((key) => [key, stack])));
  reel.replaceChildren(...groups);
  reel.scrollLeft = scrollLeft;
  onlyKeyImages.hidden = !reel.querySelector(".key-image");
  if (onlyKeyImages.hidden) onlyKeyImages.setAttribute("aria-pressed", "false");
  highlight();
  if (focusedUrl) all("a", reel).find((tile) => tile.href === focusedUrl)?.focus();
}

// Marks the tiles of the documents that are shown, and brings the active one into view when it changes.
function highlight() {
  for (const tile of all(".shown, [tabindex='0']", reel)) {
    tile.classList.remove("shown");
    tile.removeAttribute("aria-current");
    tile.tabIndex = -1;
  }
  workplace.panes.forEach(({ key }) => stackByKey.get(key)?.tile.classList.add("shown"));
  const tile = stackByKey.get(workplace.active.key)?.tile;
  tile?.setAttribute("aria-current", "true");
  // The strip is one stop for the Tab key, and the arrow keys move within it.
  const isFiltered = onlyKeyImages.getAttribute("aria-pressed") === "true";
  const stop = isFiltered ? reel.querySelector(".key-image") : tile ?? reel.querySelector("a");
  if (stop) stop.tabIndex = 0;
  if (tile?.href !== lastTile) tile?.scrollIntoView({ block: "nearest", inline: lastTile ? "nearest" : "center" });
  lastTile = tile?.href;
}

// Shows the patient's name and ID anew, if someone has edited them.
function showBanner(html) {
  if (banner && banner !== html) {
    const actions = document.querySelector(".banner .actions");
    all(".banner > :not(.actions)").forEach((element) => element.remove());
    actions.insertAdjacentHTML("beforebegin", html);
  }
  banner = html;
}

async function fetchChanges() {
  const response = await ask(`${filmstripUrl}?version=${version}`, { headers: { "X-Background": "1" } });
  if (response.status === 204) return;
  const record = await response.json();
  const isFirst = !banner;
  render(record.visits);
  showBanner(record.banner);
  const isAsListed = ({ key, about }) => stackByKey.get(key)?.eye === about.eye;
  const isCurrent = isFirst && workplace.panes.every(isAsListed);
  // The panes may wait for a slow picture, which must not hold up the next check.
  version = record.version;
  if (!isCurrent) workplace.refresh().then((isDone) => isDone || (version = ""));
}

// Brings the strip and the panes up to date. After a failure, the next check tries again.
export function check() {
  checkedAt = performance.now();
  const onFailure = (error) => error instanceof Outdated && workplace.refresh();
  checking = checking.then(fetchChanges).catch(onFailure);
  return checking;
}

// Returns the first document of the stack that lies this many stacks after a document's, if there is one.
export function documentBeside(key, steps) {
  return stacks[stacks.indexOf(stackByKey.get(key)) + steps]?.keys[0];
}

reel.addEventListener("keydown", (event) => {
  const step = STEPS[event.key];
  if (!step) return;
  event.preventDefault();
  event.stopPropagation();
  const isFiltered = onlyKeyImages.getAttribute("aria-pressed") === "true";
  const tiles = all(isFiltered ? ".key-image" : "a", reel);
  tiles[tiles.indexOf(event.target) + step]?.focus();
});
reel.addEventListener("wheel", (event) => (reel.scrollLeft += event.deltaY), { passive: true });
onlyKeyImages.addEventListener("click", () => {
  onlyKeyImages.setAttribute("aria-pressed", onlyKeyImages.getAttribute("aria-pressed") !== "true");
  lastTile = null;
  highlight();
});
document.addEventListener("viewer:arranged", highlight);

const checkIfSeen = () => document.hidden || check();
document.addEventListener("visibilitychange", checkIfSeen);
addEventListener("focus", checkIfSeen);
document.addEventListener("viewer:changed", () => performance.now() - checkedAt > LEAST_PAUSE_MS && check());
setInterval(checkIfSeen, ASK_EVERY_MS);

export const firstCheck = check();
