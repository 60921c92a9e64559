// A place on the screen, and the pane that is on its way there. Only the last request for a slot counts.

import { say } from "./page.js";
import { Pane } from "./pane.js";

export class Slot {
  // A promise of the pane that was last asked for, until that is shown.
  #coming = null;
  #comingKey = null;
  // Resolves when the last request has ended, however it ended.
  settled = Promise.resolve();

  // `pane` is null until a new slot's first pane has come. `onFilled` is called with the slot and its former pane.
  constructor(pane, onFilled) {
    Object.assign(this, { pane, onFilled });
  }

  get isBusy() {
    return Boolean(this.#coming);
  }

  // The document that is shown, or soon will be. Quick key presses count from here, so none is lost.
  get wantedKey() {
    return this.#comingKey ?? this.pane?.key;
  }

  // Opens a document. `arrange` is called with its picture, to choose the frame and view.
  open(key, arrange) {
    this.#comingKey = key;
    return this.fill(Pane.fetch(key), arrange);
  }

  // Opens the document that `choose` names, given what the server says about the one that is wanted now.
  move(choose, arrange, whyNot) {
    const step = (pane) => {
      const key = choose(pane.about);
      if (!key && whyNot) say(whyNot);
      return key ? Pane.fetch(key) : pane;
    };
    this.#comingKey = null;
    return this.fill(Promise.resolve(this.#coming ?? this.pane).then(step), arrange);
  }

  fill(coming, arrange) {
    this.#coming = coming;
    this.pane?.element.setAttribute("aria-busy", "true");
    this.settled = this.#receive(coming, arrange);
    return this.settled;
  }

  cancel() {
    this.#coming = null;
    this.#comingKey = null;
    this.pane?.element.removeAttribute("aria-busy");
  }

  async #receive(coming, arrange) {
    let pane = this.pane;
    try {
      pane = await coming;
      // The old pane stays, whole, until the new one has its pixels.
      if (coming === this.#coming && pane !== this.pane && pane.picture) {
        arrange?.(pane.picture);
        await pane.picture.frames.load(pane.picture.index);
        // The user may have zoomed or scrolled meanwhile.
        if (coming === this.#coming) arrange?.(pane.picture);
      }
    } catch (error) {
      if (coming === this.#coming) say(error.message);
    }
    if (coming !== this.#coming) return;
    this.cancel();
    const former = this.pane;
    this.pane = pane;
    if (!pane || pane !== former) this.onFilled(this, former);
  }
}
