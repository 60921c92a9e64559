// One image in the viewer: drawing it, and what the pointer does to it.

import { Frames } from "./frames.js";
import { Fundus, fitted, stroke } from "./fundus.js";

const MAX_ZOOM = 40;
// A stretched B-scan is at most this many times as wide as it is deep.
const STRETCHED_SHAPE = 1.6;
const WHEEL_STEP = 40;

export class Pane {
  // x and y are the point of the image in the middle of the pane, as fractions.
  view = { zoom: 1, x: 0.5, y: 0.5 };
  #pointers = new Map();
  #ruler = null;
  #wheel = 0;

  constructor(element, settings, onMove) {
    Object.assign(this, { element, settings, onMove });
    this.about = JSON.parse(element.querySelector("script").textContent);
    this.canvas = element.querySelector(".picture");
    this.slider = element.querySelector("footer input");
    this.frames = new Frames(this.about, (index) => index === this.index && this.draw());
    const inset = element.querySelector(".fundus");
    this.fundus = inset && new Fundus(inset, this.about.fundus, () => this.draw(), (index) => this.scrollTo(index));
    this.slider?.addEventListener("input", () => this.scrollTo(this.slider.value - 1));
    this.canvas.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
    this.canvas.addEventListener("pointerdown", (event) => this.#onDown(event));
    this.canvas.addEventListener("pointermove", (event) => this.#onDrag(event));
    this.canvas.addEventListener("lostpointercapture", (event) => this.#pointers.delete(event.pointerId));
    new ResizeObserver(() => this.draw()).observe(this.canvas);
    this.show(this.about.first);
  }

  get spacing() {
    return this.about.spacings[this.index] ?? null;
  }

  show(index) {
    index = Math.max(0, Math.min(this.about.count - 1, Math.round(index)));
    if (index !== this.index) this.#ruler = null;
    this.index = index;
    this.frames.want(index);
    this.element.querySelectorAll("[data-of-frame]").forEach((link) => (link.search = `frame=${index + 1}`));
    if (this.slider) {
      this.slider.value = index + 1;
      this.element.querySelector("[data-position]").textContent = `${index + 1} of ${this.about.count}`;
    }
    this.draw();
  }

  scrollTo(index) {
    this.show(index);
    this.onMove(this, "index");
  }

  zoomBy(factor, [x, y] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    if (!this.box) return;
    const zoom = Math.max(1, Math.min(MAX_ZOOM, this.view.zoom * factor));
    const share = this.view.zoom / zoom - 1;
    const [dx, dy] = [(x - this.canvas.clientWidth / 2) * share, (y - this.canvas.clientHeight / 2) * share];
    if (zoom === 1) {
      this.view = { zoom, x: 0.5, y: 0.5 };
      this.panBy(0, 0);
    } else {
      this.view = { ...this.view, zoom };
      this.panBy(dx, dy);
    }
  }

  panBy(dx, dy) {
    if (!this.box) return;
    const within = (fraction) => Math.max(0, Math.min(1, fraction));
    this.view = {
      zoom: this.view.zoom,
      x: within(this.view.x - dx / this.box.width),
      y: within(this.view.y - dy / this.box.height),
    };
    this.draw();
    this.onMove(this, "view");
  }

  draw() {
    const image = this.frames.loaded.get(this.index);
    const { pen, width, height } = fitted(this.canvas);
    const problem = this.element.querySelector(".problem");
    problem.hidden = image instanceof Image;
    problem.textContent = image ? `No preview. ${image.message}` : "Loading…";
    this.fundus?.draw(this.index);
    this.canvas.classList.toggle("measuring", this.settings.ruler && this.about.hasRuler);
    if (!(image instanceof Image)) return;

    const [across, down] = this.spacing ?? [1, 1];
    const trueShape = (image.width * across) / (image.height * down);
    const isStretched = this.about.isScan && !this.settings.trueScale && across > down;
    const shape = isStretched ? Math.min(trueShape, STRETCHED_SHAPE) : trueShape;
    const shown = Math.min(width, height * shape) * this.view.zoom;
    this.box = {
      left: width / 2 - this.view.x * shown,
      top: height / 2 - (this.view.y * shown) / shape,
      width: shown,
      height: shown / shape,
    };
    pen.drawImage(image, this.box.left, this.box.top, this.box.width, this.box.height);
    const { brightness, contrast, redFree } = this.settings;
    const colour = redFree && !this.about.isPaged ? "url(#red-free)" : "";
    this.canvas.style.filter = `${colour} brightness(${brightness}) contrast(${contrast})`;
    const notes = [shape < trueShape * 0.98 && `Depth ×${(trueShape / shape).toFixed(1)}`, this.#drawRuler(pen, image)];
    this.element.querySelector("output").textContent = notes.filter(Boolean).join(" · ");
  }

  #drawRuler(pen, image) {
    if (!this.settings.ruler) return "";
    if (!this.about.hasRuler) return this.about.isPaged ? "" : "A flat ruler would be wrong on a wide-field image";
    if (!this.#ruler) return "Drag to measure";
    const ends = this.#ruler.map(([x, y]) => [this.box.left + x * this.box.width, this.box.top + y * this.box.height]);
    stroke(pen, ends, "#000", 4);
    stroke(pen, ends, "#fff35c", 2);
    const [x1, y1] = this.#ruler[0];
    const [x2, y2] = this.#ruler[1];
    const [across, down] = this.spacing ?? [1, 1];
    const length = Math.hypot((x2 - x1) * image.width * across, (y2 - y1) * image.height * down);
    if (!this.spacing) return `${Math.round(length)} pixels`;
    return length < 1 ? `${Math.round(length * 1000)} µm` : `${length.toFixed(2)} mm`;
  }

  #onWheel(event) {
    event.preventDefault();
    const delta = event.deltaY * (event.deltaMode ? WHEEL_STEP : 1);
    if (event.ctrlKey || this.about.count === 1) {
      this.zoomBy(Math.exp(-delta / 400), [event.offsetX, event.offsetY]);
      return;
    }
    this.#wheel += delta;
    if (Math.abs(this.#wheel) < WHEEL_STEP) return;
    this.scrollTo(this.index + Math.sign(this.#wheel));
    this.#wheel = 0;
  }

  #fractions(event) {
    return [(event.offsetX - this.box.left) / this.box.width, (event.offsetY - this.box.top) / this.box.height];
  }

  #onDown(event) {
    if (!this.box) return;
    this.canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    if (this.settings.ruler) this.#ruler = [this.#fractions(event), this.#fractions(event)];
  }

  #onDrag(event) {
    const before = this.#pointers.get(event.pointerId);
    if (!before) return;
    const now = [event.offsetX, event.offsetY];
    this.#pointers.set(event.pointerId, now);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    const apart = ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1;
    if (other) {
      this.zoomBy(apart(now) / apart(before), other);
    } else if (this.settings.ruler && this.about.hasRuler && this.#ruler) {
      this.#ruler[1] = this.#fractions(event);
      this.draw();
    } else {
      this.panBy(now[0] - before[0], now[1] - before[1]);
    }
  }
}
