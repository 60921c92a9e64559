// Loads the frames of one document, nearest to the shown one first, so that scrolling never waits.

const AT_ONCE = 3;
// Further frames, and a PDF's pages, load as they come near.
const REACH = { scan: 300, paged: 2 };

export async function picture(url) {
  const response = await fetch(url);
  if (!response.ok || response.redirected) {
    const isExplained = response.headers.get("Content-Type")?.startsWith("text/plain");
    throw new Error(isExplained ? await response.text() : "Open the record again.");
  }
  const image = new Image();
  image.src = URL.createObjectURL(await response.blob());
  await image.decode();
  return image;
}

export class Frames {
  loaded = new Map();
  #asked = new Set();
  #running = 0;
  #wanted = 0;

  constructor({ url, count, isPaged }, onLoad) {
    Object.assign(this, { url, count, onLoad, reach: isPaged ? REACH.paged : REACH.scan });
  }

  want(index) {
    this.#wanted = index;
    while (this.#running < AT_ONCE && this.#next() !== undefined) this.#load(this.#next());
  }

  #next() {
    for (let distance = 0; distance <= this.reach; distance++) {
      const near = [this.#wanted + distance, this.#wanted - distance];
      const index = near.find((one) => one >= 0 && one < this.count && !this.#asked.has(one));
      if (index !== undefined) return index;
    }
  }

  async #load(index) {
    this.#asked.add(index);
    this.#running++;
    const result = await picture(this.url + (index + 1)).catch((error) => error);
    this.loaded.set(index, result);
    this.#running--;
    this.onLoad(index);
    // One failure usually means all, so the rest load only when they are shown.
    if (result instanceof Error) this.reach = 0;
    this.want(this.#wanted);
  }
}
