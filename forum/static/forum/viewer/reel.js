// Draws the filmstrip's tiles. A record may have thousands, so only those near the visible part are in the page.

import { viewerUrl } from "./address.js";
import { all, documentUrl } from "./page.js";

// In pixels: from one tile to the next, the room on each side of a visit, and how far beyond the view tiles are kept.
const PITCH = 104;
const VISIT_MARGIN = 8;
const REACH = 2500;
const EYES = { R: "OD", L: "OS", B: "OU" };
const STEPS = { ArrowLeft: -1, ArrowRight: 1 };

const copyOf = (id) => document.importNode(document.getElementById(id).content.firstElementChild, true);

// Returns what a stack's tiles show: the stack itself, and each of its key images. A lone photograph only gets a star.
function tilesOf({ keys, keyImages, eye, label, checksum }) {
  const whole = { key: keys[0], keys, eye, label, checksum };
  const starred = keyImages.map((image) => ({ ...whole, ...image, label: image.label || label, keys: [] }));
  const isLone = keys.length === 1 && starred.length === 1 && starred[0].frame === 1;
  return isLone ? [{ ...starred[0], keys }] : [whole, ...starred];
}

function newTile({ key, keys, frame, eye, label }, day) {
  const tile = copyOf("reel-tile");
  const find = (selector) => tile.querySelector(selector);
  tile.href = viewerUrl(frame ? { d: key, frame } : { d: key });
  tile.title = [EYES[eye], label, day].filter(Boolean).join(" · ");
  tile.classList.toggle("of-key-image", Boolean(frame));
  tile.classList.toggle("stack-of-many", keys.length > 1);
  find("img").src = documentUrl(key, frame ? `thumbnail?frame=${frame}` : "thumbnail");
  find(".name").textContent = label;
  find(".starred").hidden = !frame;
  Object.assign(find(".size"), { hidden: keys.length < 2, textContent: keys.length });
  Object.assign(find(".eye"), { className: `eye ${eye}`, textContent: EYES[eye] ?? "" });
  return tile;
}

function newGroup(title) {
  const group = copyOf("reel-visit");
  group.setAttribute("aria-label", title);
  group.firstElementChild.textContent = title;
  return group;
}

// Makes these the parent's children. Those that stay are not moved, and so keep the focus.
function setChildren(parent, children) {
  [...parent.children].filter((child) => !children.includes(child)).forEach((child) => child.remove());
  children.forEach((child, at) => child === parent.children[at] || parent.insertBefore(child, parent.children[at]));
}

export class Reel {
  // Each has a `title`, a `left`, a `width` and `tiles`, which have a `left` too.
  #visits = [];
  #tiles = [];
  // The elements in the page, by all that they show.
  #elements = new Map();
  #shownKeys = [];
  #activeKey = null;

  constructor(element) {
    this.element = element;
    this.track = element.firstElementChild;
    element.addEventListener("scroll", () => this.#draw());
    element.addEventListener("keydown", (event) => this.#onKey(event));
    element.addEventListener("wheel", (event) => (element.scrollLeft += event.deltaY), { passive: true });
    new ResizeObserver(() => this.revealActive()).observe(element);
  }

  setVisits(visits, onlyKeyImages) {
    let left = 0;
    this.#visits = [];
    for (const { title, stacks } of visits) {
      const tiles = stacks.flatMap(tilesOf).filter(({ frame }) => frame || !onlyKeyImages);
      if (!tiles.length) continue;
      tiles.forEach((tile, at) => (tile.left = left + VISIT_MARGIN + at * PITCH));
      const width = tiles.length * PITCH + 2 * VISIT_MARGIN;
      this.#visits.push({ title, tiles, left, width });
      left += width;
    }
    this.#tiles = this.#visits.flatMap(({ tiles }) => tiles);
    this.track.style.width = `${left}px`;
    this.#draw();
  }

  // Marks the tiles of the documents that are on the screen.
  highlight(shownKeys, activeKey) {
    const hasMoved = activeKey !== this.#activeKey;
    this.#shownKeys = shownKeys;
    this.#activeKey = activeKey;
    if (hasMoved) this.revealActive();
    else this.#draw();
  }

  // Scrolls the active document's tile to the middle, unless it is in view with a neighbour on each side.
  revealActive() {
    const { scrollLeft, clientWidth } = this.element;
    const left = this.#tiles.find(({ keys }) => keys.includes(this.#activeKey))?.left;
    if (left - PITCH < scrollLeft || left + 2 * PITCH > scrollLeft + clientWidth) {
      this.element.scrollLeft = left + (PITCH - clientWidth) / 2;
    }
    this.#draw();
  }

  #draw() {
    const { scrollLeft, clientWidth } = this.element;
    const [from, to] = [scrollLeft - REACH, scrollLeft + clientWidth + REACH];
    const isNear = ({ left, width = PITCH }) => left + width > from && left < to;
    const former = this.#elements;
    this.#elements = new Map();
    const elementFor = (name, make) => this.#elements.set(name, former.get(name) ?? make()).get(name);
    const groups = this.#visits.filter(isNear).map((visit) => {
      const group = elementFor(visit.title, () => newGroup(visit.title));
      const tiles = visit.tiles.filter(isNear).map(({ left, ...tile }) => {
        const element = elementFor(JSON.stringify([visit.title, tile]), () => newTile(tile, visit.title));
        element.style.left = `${left - visit.left}px`;
        element.classList.toggle("shown", this.#shownKeys.some((key) => tile.keys.includes(key)));
        element.ariaCurrent = tile.keys.includes(this.#activeKey) ? "true" : null;
        return element;
      });
      Object.assign(group.style, { left: `${visit.left}px`, width: `${visit.width}px` });
      setChildren(group.lastElementChild, tiles);
      return group;
    });
    setChildren(this.track, groups);
    // The strip is one stop for the Tab key, and the arrow keys move within it.
    const links = all("a", this.track);
    const stop = links.find((link) => link === document.activeElement) ?? links.find((link) => link.ariaCurrent);
    links.forEach((link) => (link.tabIndex = link === (stop ?? links[0]) ? 0 : -1));
  }

  #onKey(event) {
    if (!STEPS[event.key]) return;
    event.preventDefault();
    const links = all("a", this.track);
    links[links.indexOf(event.target) + STEPS[event.key]]?.focus();
    this.#draw();
  }
}
