// What is drawn over a picture: scale bars, rulers, arrows and points. Brightness and filters do not touch it.

import { clamp } from "./page.js";

const MARGIN = 12;
// A scale bar is the longest round length that fits in this many pixels.
const LONGEST_BAR = 110;
const LINE_HEIGHT = 14;

export const lengthText = (mm) => (mm < 1 ? `${Math.round(mm * 1000)} µm` : `${mm.toFixed(2)} mm`);

function roundLength(longest) {
  const power = 10 ** Math.floor(Math.log10(longest));
  return power * ([5, 2].find((step) => step * power <= longest) ?? 1);
}

export class Overlay {
  constructor(svg) {
    this.svg = svg;
  }

  begin(width, height) {
    Object.assign(this, { width, height });
    this.svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    this.svg.replaceChildren();
  }

  // Draws a bar across, and another down if the image is stretched. The scales are in pixels for each millimetre.
  scaleBars(across, down) {
    const [x, y] = [MARGIN, this.height - MARGIN];
    const caption = (mm) => (mm < 1 ? `${Number((mm * 1000).toPrecision(1))} µm` : `${mm} mm`);
    const wide = roundLength(Math.min(LONGEST_BAR, this.width / 3) / across);
    this.#line(`M${x} ${y}h${wide * across}`, "scale across");
    this.#text(caption(wide), x + wide * across + 6, y + 4, "scale across");
    if (Math.abs(down / across - 1) < 0.02) return;
    const deep = roundLength(Math.min(LONGEST_BAR * 0.7, this.height / 3) / down);
    this.#line(`M${x} ${y}v${-deep * down}`, "scale down");
    this.#text(caption(deep), x - 2, y - deep * down - 6, "scale down");
  }

  // Draws a ruler with a tick at each end, or an arrow that points at its second end.
  // `by` says who saved it and when. One that is not saved yet has none.
  mark(kind, [from, to], text, by = "") {
    const angle = Math.atan2(to[1] - from[1], to[0] - from[0]);
    const beside = ([x, y], turn, far) => [x + far * Math.cos(angle + turn), y + far * Math.sin(angle + turn)];
    const tick = (end) => `M${beside(end, Math.PI / 2, 5)}L${beside(end, -Math.PI / 2, 5)}`;
    const ends = kind === "arrow" ? `M${beside(to, 2.7, 13)}L${to}L${beside(to, -2.7, 13)}` : tick(from) + tick(to);
    const classes = `mark ${kind} ${by ? "" : "draft"}`;
    this.#line(`M${from}L${to}${ends}`, classes);
    const [x, y] = from;
    if (x < 0 || y < 0 || x > this.width || y > this.height) return;
    // The caption is at the first end, above or below it, away from what is measured or pointed at.
    const height = LINE_HEIGHT * [text, by].filter(Boolean).length;
    const top = Math.sin(angle) > -0.3 ? y - height - 8 : y + 6;
    this.#caption(text, by, x, top, classes);
  }

  keyImage(label, by) {
    this.#caption(`★ ${label || "Key image"}`, by, 0, 6, "mark");
  }

  point([x, y], text) {
    this.#line(`M${x - 8} ${y}a8 8 0 1 0 16 0a8 8 0 1 0 -16 0M${x} ${y}h.1`, "point");
    this.#text(text, x + 11, y - 8, "point");
  }

  // Marks the middle, where the space bar sets a point.
  cross() {
    const [x, y] = [this.width / 2, this.height / 2];
    this.#line(`M${x - 12} ${y}h8m8 0h8M${x} ${y - 12}v8m0 8v8`, "cross");
  }

  // Writes a text with its author below, around `middle`, and keeps them within the picture.
  #caption(text, by, middle, top, classes) {
    const lines = [
      [text, classes],
      [by, "by"]
    ].filter(([words]) => words);
    const firstBaseline = clamp(top, 2, this.height - LINE_HEIGHT * lines.length - 4) + LINE_HEIGHT - 2;
    lines.forEach(([words, lineClasses], at) => {
      const line = this.#text(words, 0, firstBaseline + at * LINE_HEIGHT, lineClasses);
      const width = line.getComputedTextLength();
      line.setAttribute("x", clamp(middle - width / 2, MARGIN / 2, this.width - width - MARGIN / 2));
    });
  }

  #line(d, classes) {
    this.#add("path", { d, class: classes === "cross" ? "edge cross" : "edge" });
    this.#add("path", { d, class: classes });
  }

  #text(text, x, y, classes) {
    return Object.assign(this.#add("text", { x, y, class: classes }), { textContent: text });
  }

  #add(name, attributes) {
    const element = document.createElementNS(this.svg.namespaceURI, name);
    Object.entries(attributes).forEach(([attribute, value]) => element.setAttribute(attribute, value));
    return this.svg.appendChild(element);
  }
}
