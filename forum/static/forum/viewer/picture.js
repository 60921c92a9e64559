// The image in a pane: its frames, how it is drawn, and what the tools do on it.

import { Frames } from "./frames.js";
import { Fundus } from "./fundus.js";
import { Marks } from "./marks.js";
import { Overlay, lengthText } from "./overlay.js";
import { Outdated, all, clamp, settings } from "./page.js";
import { Viewport, isOnPaper } from "./viewport.js";

// A stretched B-scan is at most this many times as wide as it is deep.
const STRETCHED_SHAPE = 1.6;
const WHEEL_STEP = 40;

export class Picture {
  index = 0;
  // The ruler or arrow that is being drawn: its kind, and its two points as fractions of the image.
  draft = null;
  // The points that have been clicked to align this photograph with another.
  landmarks = [];
  #wheel = 0;

  constructor(pane) {
    const { element } = pane;
    Object.assign(this, { pane, element, about: pane.about.image });
    this.canvas = element.querySelector(".picture");
    this.viewport = new Viewport(this.canvas, this);
    this.overlay = new Overlay(element.querySelector(".overlay"));
    this.marks = new Marks(this);
    this.frames = new Frames(this.about, pane.about.state, (index, result) => this.#onLoad(index, result));
    this.slider = element.querySelector("footer > input");
    this.slider?.addEventListener("input", () => this.scrollTo(this.slider.value - 1));
    const inset = element.querySelector(".fundus");
    this.fundus = inset && new Fundus(inset, this.about.fundus, (index) => this.scrollTo(index));
    this.canvas.addEventListener("pointermove", () => this.canvas.classList.add("pointed-at"));
    this.canvas.addEventListener("keydown", ({ key }) => {
      if (key === " " || key.startsWith("Arrow")) this.canvas.classList.remove("pointed-at");
    });
    this.setIndex(pane.about.frame - 1);
  }

  get image() {
    const image = this.frames.loaded.get(this.index);
    return image instanceof Image ? image : null;
  }

  get spacing() {
    return this.about.spacings[this.index] ?? null;
  }

  // How many times as wide as high the frame really is.
  get trueShape() {
    const pixelShape = this.spacing ? this.spacing[0] / this.spacing[1] : this.about.pixelShape;
    return this.image ? (pixelShape * this.image.width) / this.image.height : 1;
  }

  get hasRedToFilter() {
    return this.about.isColour && this.about.isPhotograph;
  }

  get canBeStretched() {
    return this.about.isScan && this.spacing?.[0] > this.spacing?.[1];
  }

  // Chooses a frame without drawing it. The share of the way through all frames is remembered before it is rounded,
  // so that a visit with fewer B-scans in between does not shift it.
  setIndex(exactIndex) {
    const last = this.about.count - 1;
    const index = clamp(Math.round(exactIndex), 0, last);
    if (index !== this.index) this.draft = null;
    this.index = index;
    this.share = last ? clamp(exactIndex / last, 0, 1) : null;
  }

  // Chooses the frame that goes with another picture's: the same page, phase, or share of the way.
  matchFrame(other) {
    const seconds = other.about.seconds?.[other.index] ?? null;
    if (this.about.isPaged) {
      this.setIndex(other.index);
    } else if (seconds !== null && this.about.seconds?.every((own) => own !== null)) {
      const gaps = this.about.seconds.map((own) => Math.abs(own - seconds));
      this.setIndex(gaps.indexOf(Math.min(...gaps)));
    } else if (other.share !== null) {
      this.setIndex(other.share * (this.about.count - 1));
    }
  }

  // Takes another picture's zoom and position. The two eyes mirror each other, so nasal stays nasal.
  matchView(other) {
    const eyes = this.pane.about.eye + other.pane.about.eye;
    const isMirrored = ["RL", "LR"].includes(eyes) && this.about.mirrors && other.about.mirrors;
    const { view } = other.viewport;
    this.viewport.view = isMirrored ? { ...view, x: 1 - view.x } : view;
  }

  // Whether zooming or scrolling one should move the other. A photograph does not move a scan, nor a macula a cornea.
  goesWith(other) {
    if (this.about.region && other.about.region && this.about.region !== other.about.region) return false;
    return ["isScan", "isPaged", "isPhotograph"].every((kind) => this.about[kind] === other.about[kind]);
  }

  scrollTo(index) {
    this.setIndex(index);
    this.show();
    this.pane.tell("scrolled");
  }

  // Shows the chosen frame. Its pixels and all that describes them change together.
  show() {
    const write = (selector, text) => all(selector, this.element).forEach((found) => (found.textContent = text));
    write("[data-position]", `${this.index + 1} of ${this.about.count}`);
    write("[data-elapsed]", this.about.times?.[this.index] ?? "");
    all("[data-of-frame]", this.element).forEach((link) => (link.search = `frame=${this.index + 1}`));
    if (this.slider) this.slider.value = this.index + 1;
    this.frames.want(this.index);
    this.fundus?.draw(this.index);
    this.draw();
  }

  draw() {
    const { image, trueShape, viewport } = this;
    const shape = this.canBeStretched && !settings.trueScale ? Math.min(trueShape, STRETCHED_SHAPE) : trueShape;
    const { pen, width, height } = viewport.begin(shape);
    const failure = this.frames.loaded.get(this.index);
    const problem = this.element.querySelector(".problem");
    problem.hidden = Boolean(image);
    if (!image) problem.textContent = failure ? `No preview. ${failure.message}` : "Loading…";
    this.overlay.begin(width, height);
    this.marks.highlight();
    this.canvas.classList.toggle("measuring", this.#takesPoints());
    this.element.querySelector("output").textContent = image ? this.#notes(trueShape / shape) : "";
    const saveButton = this.element.querySelector("[data-command=saveRuler]");
    if (saveButton) saveButton.hidden = !this.hasUnsavedRuler;
    if (!image) return;
    const { box } = viewport;
    pen.drawImage(image, box.left, box.top, box.width, box.height);
    viewport.finish(this.hasRedToFilter);
    this.#drawOverlay();
  }

  get hasUnsavedRuler() {
    return this.draft?.kind === "ruler" && this.draft.isFinished;
  }

  stop() {
    this.frames.stop();
    this.viewport.observer.disconnect();
  }

  onView() {
    // The keyboard draws by moving the image under the cross.
    if (this.draft?.followsCross) {
      this.draft.points[1] = [this.viewport.view.x, this.viewport.view.y];
      this.draw();
    }
    this.pane.tell("panned");
  }

  onWheel(delta) {
    if (this.about.count === 1) return false;
    this.#wheel += delta;
    if (Math.abs(this.#wheel) >= WHEEL_STEP) {
      this.scrollTo(this.index + Math.sign(this.#wheel));
      this.#wheel = 0;
    }
    return true;
  }

  onDrag(from, to) {
    if (!this.#drawsLines()) return false;
    const points = [from, to].map((point) => point.map((fraction) => clamp(fraction, 0, 1)));
    this.draft = { kind: settings.tool, points };
    this.draw();
    return true;
  }

  onDragEnd() {
    if (!this.draft || !this.#drawsLines()) return;
    const [from, to] = this.draft.points;
    this.draft = String(from) === String(to) ? null : { kind: this.draft.kind, points: [from, to], isFinished: true };
    if (this.draft?.kind === "arrow") this.marks.saveDraft();
    this.draw();
  }

  onClick(point) {
    const isOnImage = point.every((fraction) => fraction >= 0 && fraction <= 1);
    if (settings.tool === "align" && this.image && isOnImage) this.pane.tell("pointed", point);
  }

  // Sets a landmark, or one end of a ruler or an arrow, at the cross in the middle.
  pointAtCross() {
    const point = [this.viewport.view.x, this.viewport.view.y];
    if (!this.#drawsLines()) {
      this.onClick(point);
    } else if (this.draft?.followsCross) {
      this.onDragEnd();
    } else {
      this.draft = { kind: settings.tool, points: [point, point], followsCross: true };
      this.draw();
    }
  }

  #onLoad(index, result) {
    if (result instanceof Outdated) this.pane.markOutdated();
    if (index === this.index) this.draw();
  }

  #drawsLines() {
    return Boolean(this.image) && (settings.tool === "arrow" || (settings.tool === "ruler" && this.about.hasRuler));
  }

  #takesPoints() {
    return this.#drawsLines() || settings.tool === "align";
  }

  #drawOverlay() {
    const { overlay, viewport, spacing, image, draft } = this;
    const placed = (points) => points.map((point) => viewport.toCanvas(point));
    if (spacing && this.about.hasRuler) {
      const { width, height } = viewport.box;
      overlay.scaleBars(width / (image.width * spacing[0]), height / (image.height * spacing[1]));
    }
    for (const { kind, points, text, by } of this.marks.onFrame()) {
      if (points.length) overlay.mark(kind, placed(points), text, by);
      else overlay.keyImage(text, by);
    }
    if (draft) overlay.mark(draft.kind, placed(draft.points), this.#draftLength());
    placed(this.landmarks).forEach((point, index) => overlay.point(point, String(index + 1)));
    if (this.#takesPoints() && !isOnPaper()) overlay.cross();
  }

  // Says how what is shown differs from what was stored, and what the tool is doing.
  #notes(stretch) {
    const { zoom } = this.viewport.view;
    const notes = [];
    if (stretch > 1.02) notes.push(`Depth ×${stretch.toFixed(1)}`);
    if (this.about.isScan && !this.spacing) notes.push("Not to scale");
    if (zoom > 1) notes.push(`Zoom ×${zoom.toFixed(1)}`);
    if (settings.redFree && this.hasRedToFilter) notes.push("Red-free filter");
    if (!isOnPaper()) notes.push(this.#toolNote());
    else if (Number(settings.brightness) !== 1 || Number(settings.contrast) !== 1) notes.push("Brightness changed");
    return notes.filter(Boolean).join(" · ");
  }

  #toolNote() {
    if (settings.tool === "arrow") return "Drag towards what you mean";
    if (settings.tool !== "ruler" || this.about.isPaged) return "";
    if (!this.about.hasRuler) return "A flat ruler would be wrong on a wide-field image";
    return this.#draftLength() || "Drag to measure";
  }

  #draftLength() {
    if (this.draft?.kind !== "ruler") return "";
    const [x1, y1, x2, y2] = this.draft.points.flat();
    const [across, down] = this.spacing ?? [1, 1];
    const length = Math.hypot((x2 - x1) * this.image.width * across, (y2 - y1) * this.image.height * down);
    return this.spacing ? lengthText(length) : `${Math.round(length)} pixels`;
  }
}
