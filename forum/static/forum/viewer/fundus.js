// The fundus image beside a scan, with a line for each B-scan.

import { picture } from "./frames.js";

// Clears a canvas, sizes it to its element in device pixels, and returns a pen that draws in CSS pixels.
export function fitted(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.imageSmoothingQuality = "high";
  return { pen, width, height };
}

export function stroke(pen, points, colour, width) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.stroke();
}

// Returns the distance from a point to the straight line between a scan's first and last points.
function distance([x, y], line) {
  const [x1, y1] = line[0];
  const [x2, y2] = line.at(-1);
  const squaredLength = (x2 - x1) ** 2 + (y2 - y1) ** 2;
  const projection = ((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / squaredLength || 0;
  const along = Math.max(0, Math.min(1, projection));
  return Math.hypot(x - x1 - along * (x2 - x1), y - y1 - along * (y2 - y1));
}

export class Fundus {
  #shown = [];

  constructor(canvas, { url, lines }, onLoad, onPick) {
    Object.assign(this, { canvas, lines });
    const show = (image) => {
      this.image = image;
      onLoad();
    };
    picture(url).then(show, () => (canvas.hidden = true));
    const pick = (event) => {
      const pointer = [event.offsetX, event.offsetY];
      const distances = this.#shown.map((line) => (line.length ? distance(pointer, line) : Infinity));
      if (event.buttons && distances.length) onPick(distances.indexOf(Math.min(...distances)));
    };
    canvas.addEventListener("pointerdown", pick);
    canvas.addEventListener("pointermove", pick);
  }

  draw(index) {
    if (!this.image) return;
    const { pen, width, height } = fitted(this.canvas);
    const scale = Math.min(width / this.image.width, height / this.image.height);
    const [left, top] = [(width - scale * this.image.width) / 2, (height - scale * this.image.height) / 2];
    pen.drawImage(this.image, left, top, scale * this.image.width, scale * this.image.height);
    this.#shown = this.lines.map((line) => line.map(([x, y]) => [left + x * scale, top + y * scale]));
    [this.#shown[0], this.#shown.at(-1)].forEach((line) => stroke(pen, line, "#5ef08a70", 1));
    stroke(pen, this.#shown[index] ?? [], "#5ef08a", 2);
  }
}
