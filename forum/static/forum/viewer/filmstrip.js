// The list of the patient's documents. Asking for it again is also how the viewer learns that the record has changed.

import { Outdated, all, ask, filmstripUrl } from "./page.js";
import { Reel } from "./reel.js";
import { workplace } from "./workplace.js";

const ASK_EVERY_MS = 10_000;
// Turning to another document asks too, but no more often than this.
const LEAST_PAUSE_MS = 2000;
const reel = new Reel(document.querySelector(".reel"));
const starButton = document.querySelector("[data-only-key-images]");

let visits = [];
// In the order of the strip. Each has `keys`, `eye`, `label` and `keyImages`.
let stacks = [];
let stackByKey = new Map();
let onlyKeyImages = false;
let version = "";
let banner;
let checkedAt = 0;
let checking = Promise.resolve();

function render() {
  stacks = visits.flatMap((visit) => visit.stacks);
  stackByKey = new Map(stacks.flatMap((stack) => stack.keys.map((key) => [key, stack])));
  starButton.hidden = !stacks.some(({ keyImages }) => keyImages.length);
  if (starButton.hidden) onlyKeyImages = false;
  starButton.setAttribute("aria-pressed", onlyKeyImages);
  reel.setVisits(visits, onlyKeyImages);
  highlight();
}

function highlight() {
  if (visits.length) reel.highlight(workplace.panes.map(({ key }) => key), workplace.active.key);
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
  visits = record.visits;
  render();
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

starButton.addEventListener("click", () => {
  onlyKeyImages = !onlyKeyImages;
  render();
  reel.revealActive();
});
document.addEventListener("viewer:arranged", highlight);

const checkIfSeen = () => document.hidden || check();
document.addEventListener("visibilitychange", checkIfSeen);
addEventListener("focus", checkIfSeen);
document.addEventListener("viewer:changed", () => performance.now() - checkedAt > LEAST_PAUSE_MS && check());
setInterval(checkIfSeen, ASK_EVERY_MS);

export const firstCheck = check();
