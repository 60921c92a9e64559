// The panes on the screen: adding, closing and ordering them, and keeping them in step.
// It sends "viewer:arranged" on the document after the documents or the active pane have changed.

import { Outdated, all, say, settings } from "./page.js";
import { Pane } from "./pane.js";
import { Slot } from "./slot.js";

const MAX_PANES = 4;

const grid = document.querySelector(".panes");

class Workplace {
  // In screen order. A slot whose first pane has not come yet is last.
  slots = all(".pane", grid).map((element) => this.#newSlot(new Pane(element)));

  constructor() {
    const activeKey = Number(document.querySelector("#shown [name=active]").value);
    this.activeSlot = this.slots.find(({ pane }) => pane.key === activeKey);
    for (const name of ["pointerdown", "focusin", "wheel"]) {
      grid.addEventListener(name, ({ target }) => this.activate(this.#slotAround(target)), { capture: true });
    }
    grid.addEventListener("pane:scrolled", ({ detail }) => this.#followFrame(detail.pane));
    grid.addEventListener("pane:panned", ({ detail }) => this.followView(detail.pane));
    grid.addEventListener("pane:outdated", ({ target }) => this.#refresh(this.#slotAround(target)));
    this.#layOut();
    this.panes.forEach((pane) => pane.show());
  }

  get panes() {
    return this.slots.map(({ pane }) => pane).filter(Boolean);
  }

  get pictures() {
    return this.panes.map(({ picture }) => picture).filter(Boolean);
  }

  get active() {
    return this.activeSlot.pane;
  }

  get hasRoom() {
    return this.slots.length < MAX_PANES;
  }

  activate(slot) {
    if (!slot?.pane || slot === this.activeSlot) return;
    this.activeSlot = slot;
    this.#announce();
  }

  // Opens a document in the active pane, or turns to the pane that has it already.
  turnTo(key, frame) {
    const slot = [this.activeSlot, ...this.slots].find(({ pane }) => pane?.key === key);
    if (!slot) return this.open(this.activeSlot, key, frame);
    this.activeSlot.cancel();
    slot.cancel();
    this.activate(slot);
    if (frame) slot.pane.picture?.scrollTo(frame - 1);
  }

  // Opens a document afresh. It takes the zoom and frame of a linked pane, or else of the like image that it replaces.
  open(slot, key, frame) {
    return slot.open(key, (picture) => {
      const leader = this.#linkedTo(picture).find((other) => other !== slot.pane?.picture);
      const former = slot.pane?.picture;
      const isSameExam = former?.about.technique === picture.about.technique && !picture.about.isPaged;
      if (leader) keepPlace(picture, leader);
      else if (isSameExam) keepPlace(picture, former);
      if (frame) picture.setIndex(frame - 1);
    });
  }

  // Moves a slot to a related document, such as the earlier visit, at the same frame, zoom and position.
  move(slot, choose, whyNot) {
    return slot.move(choose, (picture) => keepPlace(picture, slot.pane.picture), whyNot);
  }

  // Adds a pane. It may take its frame, zoom and position from the picture `like`, and may become the active one.
  add(key, { frame, like, activates } = {}) {
    if (!this.hasRoom) return say("There is room for four panes. Close one first.");
    const slot = Object.assign(this.#newSlot(null), { activates });
    this.slots.push(slot);
    return like ? slot.open(key, (picture) => keepPlace(picture, like)) : this.open(slot, key, frame);
  }

  // Returns the documents that adding each pane's "earlier" or "otherEye" would bring, if there is room for them.
  partners(relation) {
    const found = new Map(this.panes.map((pane) => [pane.about[relation], pane]));
    const shownKeys = this.slots.map((slot) => slot.wantedKey);
    const added = [...found].filter(([key]) => key && !shownKeys.includes(key));
    return this.slots.length + added.length <= MAX_PANES ? added : [];
  }

  // Shows exactly these documents, each given as its key and frame.
  showOnly(chosen) {
    this.slots.filter((slot) => slot !== this.activeSlot).forEach((slot) => this.close(slot));
    const [first, ...others] = chosen.slice(0, MAX_PANES);
    this.turnTo(first.key, first.frame);
    others.forEach(({ key, frame }) => this.add(key, { frame }));
  }

  close(slot) {
    if (slot.pane && this.panes.length === 1) return;
    const hadFocus = slot.pane?.element.contains(document.activeElement);
    slot.cancel();
    slot.pane?.remove();
    this.slots = this.slots.filter((other) => other !== slot);
    if (slot === this.activeSlot) this.activeSlot = this.slots.findLast(({ pane }) => pane);
    this.#announce();
    if (hadFocus) this.active.focus();
  }

  followView(leader) {
    for (const picture of this.#linkedTo(leader.picture)) {
      picture.matchView(leader.picture);
      picture.draw();
    }
  }

  // Asks the server about each pane again, after the record has changed. Returns whether all answers came.
  async refresh() {
    const answers = await Promise.all(this.slots.map((slot) => this.#refresh(slot)));
    return answers.every(Boolean);
  }

  async #refresh(slot) {
    while (slot.isBusy) await slot.settled;
    const { pane } = slot;
    if (!pane?.key) return true;
    const askedAt = performance.now();
    const answer = await Pane.fetchElement(pane.key, { headers: { "X-Background": "1" } }).catch((error) => error);
    if (!this.slots.includes(slot) || slot.pane !== pane) return true;
    if (slot.isBusy) return this.#refresh(slot);
    if (answer instanceof Outdated) {
      say("A document has been moved or deleted, so it is no longer shown.");
      if (this.panes.length > 1) this.close(slot);
      else await slot.fill(Pane.saying(`${answer.message} Choose another below, or go to the record.`));
    } else if (answer instanceof Error) {
      return false;
    } else if (pane.catchUp(answer, askedAt)) {
      this.#announce();
    } else {
      say("A document has just been corrected. It is shown as it is now.");
      await slot.fill(new Pane(answer), (picture) => keepPlace(picture, pane.picture));
    }
    return true;
  }

  #newSlot(pane) {
    return new Slot(pane, (slot, former) => this.#onFilled(slot, former));
  }

  #slotAround(element) {
    return this.slots.find(({ pane }) => pane?.element.contains(element));
  }

  #linkedTo(picture) {
    return settings.linked ? this.pictures.filter((other) => other !== picture && other.goesWith(picture)) : [];
  }

  #followFrame(leader) {
    // One document is opened twice to see two of its frames.
    for (const picture of this.#linkedTo(leader.picture).filter(({ pane }) => pane.key !== leader.key)) {
      picture.matchFrame(leader.picture);
      picture.show();
    }
  }

  #onFilled(slot, former) {
    const { pane } = slot;
    if (!pane) return this.close(slot);
    const focused = former?.element.contains(document.activeElement) && document.activeElement;
    if (former) former.element.before(pane.element);
    else grid.append(pane.element);
    former?.remove();
    if (!former && slot.activates) this.activeSlot = slot;
    this.#layOut();
    pane.show();
    this.#announce();
    if (focused || (!former && slot.activates)) {
      const sameButton = focused && pane.element.querySelector(`[data-command="${focused.dataset.command}"]`);
      (sameButton && !sameButton.hidden ? sameButton : pane).focus();
    }
    if (pane.isOutdated) this.#refresh(slot);
  }

  #announce() {
    this.#layOut();
    document.dispatchEvent(new Event("viewer:arranged"));
  }

  // Orders the panes as `in_screen_order` in layout.py does.
  #layOut() {
    const filled = this.slots.filter(({ pane }) => pane).sort((one, other) => compare(one.pane, other.pane));
    const areAllFields = filled.every(({ pane }) => pane.about.isField);
    if (filled.length === 4 && filled[0].pane.about.side !== filled[3].pane.about.side && !areAllFields) {
      [filled[1], filled[2]] = [filled[2], filled[1]];
    }
    this.slots = [...filled, ...this.slots.filter(({ pane }) => !pane)];
    const focused = document.activeElement;
    filled.forEach(({ pane }, place) => {
      if (grid.children[place] !== pane.element) grid.insertBefore(pane.element, grid.children[place]);
      pane.element.classList.toggle("active", pane === this.active);
    });
    grid.className = `panes count-${filled.length} ${areAllFields ? "of-fields" : ""}`;
    // Moving an element takes the focus from it.
    if (focused !== document.activeElement && this.active.element.contains(focused)) focused.focus();
  }
}

function compare({ about: one }, { about: other }) {
  if (one.side !== other.side) return one.side - other.side;
  if (one.acquiredAt !== other.acquiredAt) return one.acquiredAt < other.acquiredAt ? -1 : 1;
  return one.key - other.key;
}

function keepPlace(picture, former) {
  if (!former?.goesWith(picture)) return;
  picture.matchFrame(former);
  picture.matchView(former);
}

export const workplace = new Workplace();
