// Flicker and swipe: two photographs of one eye in one place, aligned by the landmarks that the user clicks.

import { alignment } from "./alignment.js";
import { all, clamp, say, settings } from "./page.js";
import { Viewport } from "./viewport.js";
import { workplace } from "./workplace.js";

// Two changes a second show movement well, and stay below the rate that can bring on a seizure.
const FLICKER_MS = 500;
const MOST_LANDMARKS = 3;
// A drag that starts within this many pixels of the swipe's edge moves the edge.
const GRIP = 30;

const section = document.getElementById("blend");
const bar = document.getElementById("aligning");
const captions = all("[data-layer]", section);
const slider = section.querySelector("input");
const pauseButton = section.querySelector("[data-blend=pause]");
// The landmarks of the pairs that have been aligned on this page, by the two documents' states.
const remembered = new Map();

class Blend {
  // "flicker" or "swipe", or "" while it is closed.
  mode = "";
  // The earlier picture and the later one.
  #pair = [];
  // Takes the later photograph's pixels to the earlier one's.
  #matrix = null;
  #layer = 0;
  #timer = null;
  #drawn = null;
  #drag = null;

  constructor() {
    this.viewport = new Viewport(section.querySelector("canvas"), this);
    const actions = {
      undo: () => this.#takeBack(),
      show: () => this.show(),
      close: () => this.close(),
      align: () => this.#askForLandmarks(),
      pause: () => this.togglePause(),
    };
    all("[data-blend]").forEach((button) => button.addEventListener("click", actions[button.dataset.blend]));
    slider.addEventListener("input", () => this.draw());
    document.addEventListener("pane:pointed", ({ detail }) => this.#addLandmark(detail.pane.picture, detail.point));
    document.addEventListener("viewer:arranged", () => {
      if (this.#pair.some((picture) => !workplace.pictures.includes(picture))) this.close();
    });
    document.addEventListener("pane:scrolled", () => this.close());
  }

  get isShown() {
    return !section.hidden;
  }

  // Returns the active photograph and another of the same eye, in screen order, or nothing if there is no such pair.
  findPair() {
    const { picture, about } = workplace.active;
    if (!picture?.about.isPhotograph || !["R", "L"].includes(about.eye)) return null;
    const ofEye = workplace.pictures.filter((one) => one.about.isPhotograph && one.pane.about.eye === about.eye);
    const others = ofEye.filter((one) => one.pane.key !== about.key || one.index !== picture.index);
    const partner = others.find((one) => one.pane.key === about.earlier) ?? others[0];
    return partner ? ofEye.filter((one) => one === picture || one === partner) : null;
  }

  // Whether there is a pair, or the earlier visit's photograph can be added to make one.
  get isOffered() {
    const { picture, about } = workplace.active;
    const canAdd = picture?.about.isPhotograph && about.eye !== "B" && about.earlier && workplace.hasRoom;
    return Boolean(this.mode || this.findPair() || canAdd);
  }

  async toggle(mode) {
    if (mode === this.mode) return this.close();
    if (this.mode) {
      this.mode = mode;
      return this.isShown ? this.#begin() : this.#prompt();
    }
    const { picture, about } = workplace.active;
    if (!this.findPair()) await workplace.add(about.earlier, { like: picture });
    const pair = this.findPair() ?? [];
    await Promise.all(pair.map((one) => one.frames.load(one.index)));
    if (!pair.length || !pair.every((one) => one.image)) return say("Both photographs must be shown first.");
    this.mode = mode;
    this.#pair = pair;
    const landmarks = remembered.get(this.#pairName());
    if (!landmarks) return this.#askForLandmarks();
    pair.forEach((one, at) => (one.landmarks = landmarks[at]));
    this.show();
  }

  // Lays the photographs on each other, by the landmarks so far.
  show() {
    const count = this.#landmarkCount();
    const [earlier, later] = this.#pair.map((picture) => picture.image);
    const landmarks = this.#pair.map((picture) => picture.landmarks.slice(0, count));
    const inPixels = (points, image) => points.map(([x, y]) => [x * image.width, y * image.height]);
    if (count < 2) {
      const scale = Math.min(earlier.width / later.width, earlier.height / later.height);
      const centred = new DOMMatrix().translate(earlier.width / 2, earlier.height / 2).scale(scale);
      this.#matrix = centred.translate(-later.width / 2, -later.height / 2);
    } else {
      const [to, from] = [inPixels(landmarks[0], earlier), inPixels(landmarks[1], later)];
      try {
        this.#matrix = alignment(from, to, later.width, earlier.width);
      } catch (error) {
        this.#askForLandmarks();
        return say(error.message);
      }
      remembered.set(this.#pairName(), landmarks);
    }
    section.querySelector("[data-alignment]").textContent = count < 2 ? "Not aligned" : `Aligned by ${count} points`;
    captions.forEach((caption, at) => caption.replaceChildren(...captionOf(this.#pair[at])));
    this.viewport.view = this.#pair[0].viewport.view;
    this.#endAligning();
    section.hidden = false;
    this.viewport.canvas.focus();
    this.#begin();
  }

  close() {
    if (!this.mode) return;
    this.mode = "";
    this.#setRunning(false);
    section.hidden = true;
    this.#endAligning();
    this.#pair = [];
    workplace.active.focus();
    changed();
  }

  togglePause() {
    if (this.mode === "flicker") this.#setRunning(!this.#timer);
  }

  // Moves the swipe's edge, or shows the other photograph of a flicker.
  step(direction) {
    if (this.mode === "swipe") {
      slider.value = Number(slider.value) + 4 * direction;
    } else {
      this.#setRunning(false);
      this.#layer = 1 - this.#layer;
    }
    this.draw();
  }

  draw() {
    if (!this.isShown) return;
    const [earlier, later] = this.#pair.map((picture) => picture.image);
    const { pen, width, height } = this.viewport.begin(this.#pair[0].trueShape);
    const { box } = this.viewport;
    const isSwipe = this.mode === "swipe";
    const [left, right] = [Math.max(0, box.left), Math.min(width, box.left + box.width)];
    // The later photograph is to the right of the edge.
    let edge = this.#layer ? 0 : width;
    if (isSwipe) edge = left + ((right - left) * slider.value) / 100;
    this.#drawn = { left, right, edge };
    const paint = (image, matrix, from, to) => {
      pen.save();
      pen.beginPath();
      pen.rect(from, 0, to - from, height);
      pen.clip();
      pen.transform(box.width / earlier.width, 0, 0, box.height / earlier.height, box.left, box.top);
      pen.transform(matrix.a, matrix.b, matrix.c, matrix.d, matrix.e, matrix.f);
      pen.drawImage(image, 0, 0);
      pen.restore();
    };
    paint(earlier, new DOMMatrix(), 0, edge);
    paint(later, this.#matrix, edge, width);
    pen.fillStyle = "#fff";
    if (isSwipe) pen.fillRect(edge - 1, 0, 2, height);
    this.viewport.finish(this.#pair.some((picture) => picture.hasRedToFilter));
    captions.forEach((caption, at) => caption.classList.toggle("lit", isSwipe || at === this.#layer));
  }

  onDrag(from, to) {
    const [startX, x] = [from, to].map((point) => this.viewport.toCanvas(point)[0]);
    const { left, right, edge } = this.#drawn;
    // What a drag does is decided where it starts.
    if (this.#drag?.from !== from) this.#drag = { from, movesEdge: Math.abs(startX - edge) <= GRIP };
    if (this.mode !== "swipe" || !this.#drag.movesEdge) return false;
    slider.value = clamp((100 * (x - left)) / (right - left), 0, 100);
    this.draw();
    return true;
  }

  #begin() {
    const isFlicker = this.mode === "flicker";
    slider.hidden = isFlicker;
    pauseButton.hidden = !isFlicker;
    this.#setRunning(isFlicker && !matchMedia("(prefers-reduced-motion)").matches);
    this.draw();
    changed();
  }

  #setRunning(isRunning) {
    const flip = () => {
      this.#layer = 1 - this.#layer;
      this.draw();
    };
    clearInterval(this.#timer);
    this.#timer = isRunning ? setInterval(flip, FLICKER_MS) : null;
    pauseButton.textContent = isRunning ? "Pause" : "Play";
  }

  #askForLandmarks() {
    this.#setRunning(false);
    section.hidden = true;
    bar.hidden = false;
    settings.tool = "align";
    this.#pair.forEach((picture) => (picture.landmarks = []));
    workplace.active.focus();
    this.#prompt();
  }

  #endAligning() {
    bar.hidden = true;
    settings.tool = "";
    this.#pair.forEach((picture) => (picture.landmarks = []));
  }

  #addLandmark(picture, point) {
    if (!this.#pair.includes(picture)) return say("Click in the two photographs of the same eye.");
    if (picture.landmarks.length < MOST_LANDMARKS) picture.landmarks.push(point);
    if (this.#landmarkCount() === MOST_LANDMARKS) this.show();
    else this.#prompt();
  }

  #takeBack() {
    const [earlier, later] = this.#pair.map((picture) => picture.landmarks);
    (earlier.length > later.length ? earlier : later).pop();
    this.#prompt();
  }

  #prompt() {
    const count = this.#landmarkCount();
    const hints = [
      "Click a landmark, such as a fork of a vessel, in each photograph.",
      "Click a second landmark in each, far from the first.",
      "Two points align them. A third also corrects a tilt.",
    ];
    bar.querySelector("span").textContent = hints[count];
    bar.querySelector("[data-blend=show]").textContent = count < 2 ? "Show without aligning" : `Show the ${this.mode}`;
    bar.querySelector("[data-blend=undo]").hidden = this.#pair.every((picture) => !picture.landmarks.length);
    changed();
  }

  #landmarkCount() {
    return Math.min(...this.#pair.map((picture) => picture.landmarks.length));
  }

  #pairName() {
    return this.#pair.map(({ pane }) => [pane.about.state, pane.frame]).join();
  }
}

// Returns copies of what names a picture in its pane: the eye, the date, the label and any time since injection.
function captionOf({ element }) {
  return all(".title > *, .label, [data-elapsed]", element).map((part) => part.cloneNode(true));
}

function changed() {
  document.dispatchEvent(new Event("viewer:tool"));
}

export const blend = new Blend();
