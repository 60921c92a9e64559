// The fundus image beside a scan, with a line for each B-scan.

import { loadImage } from "./frames.js";

// The stylesheet fits the canvas into its box, so the image keeps its shape on screen and on paper.
const CANVAS_WIDTH = 720;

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
  #index = 0;

  constructor(canvas, { url, lines }, onPick) {
    Object.assign(this, { canvas, lines, onPick });
    const show = (image) => {
      this.image = image;
      this.draw(this.#index);
    };
    loadImage(url).then(show, () => (canvas.hidden = true));
    canvas.addEventListener("pointerdown", (event) => this.#pick(event));
    canvas.addEventListener("pointermove", (event) => this.#pick(event));
  }

  draw(index) {
    this.#index = index;
    if (!this.image) return;
    const scale = CANVAS_WIDTH / this.image.width;
    [this.canvas.width, this.canvas.height] = [CANVAS_WIDTH, scale * this.image.height];
    const pen = this.canvas.getContext("2d");
    pen.scale(scale, scale);
    pen.drawImage(this.image, 0, 0);
    const stroke = (points, colour, width) => {
      pen.beginPath();
      points?.forEach(([x, y]) => pen.lineTo(x, y));
      Object.assign(pen, { strokeStyle: colour, lineWidth: width / scale });
      pen.stroke();
    };
    [this.lines[0], this.lines.at(-1)].forEach((line) => stroke(line, "#5ef08a70", 3));
    stroke(this.lines[index], "#5ef08a", 6);
  }

  #pick({ buttons, offsetX, offsetY }) {
    if (!buttons || !this.image || !this.lines.length) return;
    const { clientWidth, clientHeight } = this.canvas;
    const { width, height } = this.image;
    const scale = Math.min(clientWidth / width, clientHeight / height);
    const point = [(offsetX - clientWidth / 2) / scale + width / 2, (offsetY - clientHeight / 2) / scale + height / 2];
    const distances = this.lines.map((line) => (line.length ? distance(point, line) : Infinity));
    this.onPick(distances.indexOf(Math.min(...distances)));
  }
}
