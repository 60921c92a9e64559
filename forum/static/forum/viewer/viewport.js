// A canvas on which an image is zoomed and panned, by wheel, drag and pinch.

import { clamp, settings } from "./page.js";

// x and y are the point of the image in the middle of the canvas, as fractions.
export const WHOLE = { zoom: 1, x: 0.5, y: 0.5 };

const MAX_ZOOM = 40;
// On paper, the part of the image that can be seen is drawn this wide, with this many dots for each unit.
const PAPER = { width: 460, density: 3 };
// A pointer that moves less than this many pixels has clicked, and not dragged.
const CLICK_SLACK = 5;
const LINE_HEIGHT = 40;

let isPrinting = false;
addEventListener("beforeprint", () => (isPrinting = true));
addEventListener("afterprint", () => (isPrinting = false));
export const printMedia = matchMedia("print");
export const isOnPaper = () => isPrinting || printMedia.matches;

export class Viewport {
  view = WHOLE;
  // Where the image was last drawn: its left, top, width and height on the canvas.
  box = null;
  #screenSize = [600, 600];
  #pointers = new Map();
  #clickStart = null;
  // While printing: what is drawn on in place of the canvas, and the element that shows it.
  #sheet = null;
  #paperCopy = null;

  // The owner has `draw()`. It may have `onView()`, `onClick(point)` and `onDragEnd()`, and also `onWheel(delta)` and
  // `onDrag(from, to)`, which return true if they have used the gesture. Points are fractions of the image.
  constructor(canvas, owner) {
    Object.assign(this, { canvas, owner });
    canvas.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
    canvas.addEventListener("pointerdown", (event) => this.#onDown(event));
    canvas.addEventListener("pointermove", (event) => this.#onMove(event));
    canvas.addEventListener("pointerup", (event) => this.#onUp(event));
    canvas.addEventListener("lostpointercapture", (event) => this.#pointers.delete(event.pointerId));
    this.observer = new ResizeObserver(() => owner.draw());
    this.observer.observe(canvas);
  }

  // Clears the canvas for an image that is `shape` times as wide as high. Returns a pen, and the size it draws in.
  begin(shape) {
    const { canvas } = this;
    if (!isOnPaper() && canvas.clientWidth && canvas.clientHeight) {
      this.#screenSize = [canvas.clientWidth, canvas.clientHeight];
    }
    let [width, height] = this.#screenSize;
    const shown = Math.min(width, height * shape) * this.view.zoom;
    let box = {
      left: width / 2 - this.view.x * shown,
      top: height / 2 - (this.view.y * shown) / shape,
      width: shown,
      height: shown / shape,
    };
    if (isOnPaper())[box, width, height] = withoutMargins(box, width, height);
    const density = isOnPaper() ? PAPER.density : devicePixelRatio;
    const pixels = [width, height].map((side) => Math.max(1, Math.round(side * density)));
    this.#sheet = isOnPaper() ? new OffscreenCanvas(...pixels) : null;
    [canvas.width, canvas.height] = pixels;
    this.#paperCopy?.remove();
    const pen = (this.#sheet ?? canvas).getContext("2d");
    pen.scale(density, density);
    pen.imageSmoothingQuality = "high";
    this.box = box;
    return { pen, width, height };
  }

  // Ends a drawing: applies the brightness and contrast, and the red-free filter if the image has colours to filter.
  finish(hasColour) {
    const colour = settings.redFree && hasColour ? "url(#red-free)" : "";
    const isPlain = !colour && settings.brightness === 1 && settings.contrast === 1;
    const filter = `${colour} brightness(${settings.brightness}) contrast(${settings.contrast})`;
    this.canvas.style.filter = isPlain ? "" : filter;
    if (this.#sheet) this.#showOnPaper();
  }

  // Chromium replays a canvas's drawing on paper at a rounded scale, which moves the image from under its marks.
  // So paper gets finished pixels, in a canvas of its own that lies over the empty one.
  #showOnPaper() {
    const { width, height, style } = this.canvas;
    this.#paperCopy = Object.assign(document.createElement("canvas"), { width, height, className: "paper-copy" });
    this.#paperCopy.getContext("bitmaprenderer").transferFromImageBitmap(this.#sheet.transferToImageBitmap());
    this.#paperCopy.style.filter = style.filter;
    this.canvas.after(this.#paperCopy);
  }

  toCanvas([x, y]) {
    return [this.box.left + x * this.box.width, this.box.top + y * this.box.height];
  }

  toImage([x, y]) {
    return [(x - this.box.left) / this.box.width, (y - this.box.top) / this.box.height];
  }

  // Zooms, and keeps the given point of the canvas where it is.
  zoomBy(factor, [x, y] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    if (!this.box) return;
    const zoom = clamp(this.view.zoom * factor, 1, MAX_ZOOM);
    const share = this.view.zoom / zoom - 1;
    if (zoom === 1) {
      this.view = WHOLE;
      this.panBy(0, 0);
    } else {
      this.view = { ...this.view, zoom };
      this.panBy((x - this.canvas.clientWidth / 2) * share, (y - this.canvas.clientHeight / 2) * share);
    }
  }

  panBy(dx, dy) {
    if (!this.box) return;
    this.view = {
      zoom: this.view.zoom,
      x: clamp(this.view.x - dx / this.box.width, 0, 1),
      y: clamp(this.view.y - dy / this.box.height, 0, 1),
    };
    this.owner.draw();
    this.owner.onView?.();
  }

  #onWheel(event) {
    event.preventDefault();
    const delta = event.deltaY * (event.deltaMode ? LINE_HEIGHT : 1);
    if (!event.ctrlKey && this.owner.onWheel?.(delta)) return;
    this.zoomBy(Math.exp(-delta / 400), [event.offsetX, event.offsetY]);
  }

  #onDown(event) {
    if (!this.box || event.button) return;
    const place = [event.offsetX, event.offsetY];
    this.canvas.setPointerCapture(event.pointerId);
    this.#pointers.set(event.pointerId, place);
    this.#clickStart = this.#pointers.size === 1 ? place : null;
    this.dragStart = this.#clickStart && this.toImage(place);
  }

  #onMove(event) {
    const before = this.#pointers.get(event.pointerId);
    if (!before) return;
    const now = [event.offsetX, event.offsetY];
    const apart = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]) || 1;
    if (this.#clickStart && apart(now, this.#clickStart) < CLICK_SLACK) return;
    this.#clickStart = null;
    this.#pointers.set(event.pointerId, now);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) {
      this.zoomBy(apart(now, other) / apart(before, other), other);
    } else if (!this.dragStart || !this.owner.onDrag?.(this.dragStart, this.toImage(now))) {
      this.panBy(now[0] - before[0], now[1] - before[1]);
    }
  }

  #onUp(event) {
    if (!this.#pointers.has(event.pointerId)) return;
    if (this.#clickStart) this.owner.onClick?.(this.dragStart);
    else if (this.dragStart) this.owner.onDragEnd?.();
  }
}

// Cuts the canvas down to the part of the image that is on it, and scales that for paper.
// Returns the image's new box, and the canvas's new width and height.
function withoutMargins(box, width, height) {
  const [left, top] = [Math.max(0, box.left), Math.max(0, box.top)];
  const [right, bottom] = [Math.min(width, box.left + box.width), Math.min(height, box.top + box.height)];
  const scale = PAPER.width / Math.max(right - left, bottom - top);
  const scaled = {
    left: (box.left - left) * scale,
    top: (box.top - top) * scale,
    width: box.width * scale,
    height: box.height * scale,
  };
  return [scaled, (right - left) * scale, (bottom - top) * scale];
}
