// The fundus image beside a scan, with a line for each B-scan.

import { picture } from "./frames.js";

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

function distance([x, y], [[x1, y1], ...rest]) {
  const [x2, y2] = rest.at(-1) ?? [x1, y1];
  const along = Math.max(0, Math.min(1, ((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / ((x2 - x1) ** 2 + (y2 - y1) ** 2) || 0));
  return Math.hypot(x - x1 - along * (x2 - x1), y - y1 - along * (y2 - y1));
}

export class Fundus {
  #shown = [];

  constructor(canvas, { url, lines }, onLoad, onPick) {
    Object.assign(this, { canvas, lines });
    picture(url).then((image) => ((this.image = image), onLoad()), () => (canvas.hidden = true));
    const pick = (event) => {
      const distances = this.#shown.map((line) => (line.length ? distance([event.offsetX, event.offsetY], line) : Infinity));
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
