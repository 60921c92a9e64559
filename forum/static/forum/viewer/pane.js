// One document on the screen. A pane never changes its document: another pane takes its place, header and all.

import { all, documentUrl, fragment } from "./page.js";
import { Picture } from "./picture.js";

const NOTHING = { key: null, side: 1, acquiredAt: "", series: [], image: null };

export class Pane {
  isOutdated = false;

  constructor(element) {
    const script = element.querySelector("script");
    this.element = element;
    this.about = script ? JSON.parse(script.textContent) : NOTHING;
    this.picture = this.about.image && new Picture(this);
    const video = element.querySelector("video");
    const explain = () => (video.nextElementSibling.hidden = false);
    if (video?.error) explain();
    else video?.addEventListener("error", explain);
  }

  static fetchElement(key, options) {
    return fragment(documentUrl(key, "pane/"), options);
  }

  static async fetch(key) {
    return new Pane(await Pane.fetchElement(key));
  }

  // Returns a pane that has only a message.
  static saying(text) {
    const element = Object.assign(document.createElement("section"), { className: "pane", tabIndex: -1 });
    element.append(Object.assign(document.createElement("p"), { className: "problem", textContent: text }));
    return new Pane(element);
  }

  get key() {
    return this.about.key;
  }

  get frame() {
    return (this.picture?.index ?? 0) + 1;
  }

  // Shows the pane's frame and controls. Call this once it is in the page.
  show() {
    const { series, key, earlier, later } = this.about;
    const find = (selector) => this.element.querySelector(selector);
    if (!key) return;
    const place = series.indexOf(key);
    find(".series").hidden = series.length < 2;
    find("[data-in-series]").textContent = `${place + 1} of ${series.length} in the series`;
    const offers = { earlier, later, previousOfSeries: place > 0, nextOfSeries: place < series.length - 1 };
    for (const [command, isOffered] of Object.entries(offers)) {
      find(`[data-command=${command}]`).setAttribute("aria-disabled", !isOffered);
    }
    all("[data-command=earlier], [data-command=later]", this.element).forEach((button) => {
      button.hidden = !earlier && !later;
    });
    this.picture?.show();
  }

  // Takes the neighbours and marks from a newer rendering. Returns false if the document itself has changed.
  catchUp(element, askedAt) {
    const about = JSON.parse(element.querySelector("script").textContent);
    const look = ({ state, acquiredAt, image }) => [state, acquiredAt, image?.count, image?.fundus?.url].join();
    if (this.isOutdated || look(about) !== look(this.about)) return false;
    this.about = about;
    if (this.picture?.marks.changedAt < askedAt) this.picture.marks.replaceList(element.querySelector(".marks"));
    this.show();
    return true;
  }

  markOutdated() {
    this.isOutdated = true;
    this.tell("outdated");
  }

  focus() {
    (this.element.querySelector(".picture, .sheet") ?? this.element).focus({ preventScroll: true });
  }

  // Tells the page what the user has done in this pane.
  tell(what, point) {
    this.element.dispatchEvent(new CustomEvent(`pane:${what}`, { bubbles: true, detail: { pane: this, point } }));
  }

  remove() {
    this.picture?.stop();
    this.element.remove();
  }
}
