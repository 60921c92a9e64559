// Loads the frames of one document, nearest to the shown one first, so that scrolling never waits.

import { Outdated, ask } from "./page.js";

const AT_ONCE = 3;
// Further frames load as they come near. Photographs and a PDF's pages are large.
const REACH = { scan: 300, photograph: 12, paged: 2 };

// Returns the picture at a URL. With a `state`, it must be of the pixels and the eye that the state stands for.
export async function loadImage(url, state, signal) {
  const response = await ask(url, { signal });
  const servedState = response.headers.get("X-Document-State");
  if (state && servedState && servedState !== state) throw new Outdated("This document has just been changed.");
  const image = new Image();
  image.src = URL.createObjectURL(await response.blob());
  await image.decode().finally(() => URL.revokeObjectURL(image.src));
  return image;
}

export class Frames {
  // An image or an error for each index.
  loaded = new Map();
  #requests = new Map();
  #running = 0;
  #wanted = null;
  #stopper = new AbortController();

  constructor({ url, count, isPaged, isPhotograph }, state, onLoad) {
    Object.assign(this, { url, count, state, onLoad, reach: REACH.scan });
    if (isPaged) this.reach = REACH.paged;
    if (isPhotograph) this.reach = REACH.photograph;
  }

  // Loads one frame, and no others.
  load(index) {
    if (!this.#requests.has(index)) this.#requests.set(index, this.#fetch(index));
    return this.#requests.get(index);
  }

  // Loads this frame and then its neighbours. A frame that has failed is tried again on coming back to it.
  want(index) {
    if (this.#wanted !== null && index !== this.#wanted && this.loaded.get(index) instanceof Error) {
      this.loaded.delete(index);
      this.#requests.delete(index);
    }
    this.#wanted = index;
    this.#loadMore();
  }

  stop() {
    this.#stopper.abort();
  }

  #loadMore() {
    if (this.#wanted === null) return;
    while (this.#running < AT_ONCE && this.#next() !== undefined) this.load(this.#next());
  }

  #next() {
    for (let distance = 0; distance <= this.reach; distance++) {
      const near = [this.#wanted + distance, this.#wanted - distance];
      const index = near.find((one) => one >= 0 && one < this.count && !this.#requests.has(one));
      if (index !== undefined) return index;
    }
  }

  async #fetch(index) {
    const { signal } = this.#stopper;
    this.#running++;
    const result = await loadImage(this.url + (index + 1), this.state, signal).catch((error) => error);
    if (signal.aborted) return;
    this.loaded.set(index, result);
    this.#running--;
    this.onLoad(index, result);
    // One failure usually means all, so the rest load only when they are shown.
    if (result instanceof Error) this.reach = 0;
    this.#loadMore();
  }
}
