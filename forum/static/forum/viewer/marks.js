// A picture's key images, rulers and arrows. The server renders their list, and this reads and changes it.

import { all, documentUrl, fragment, mayWrite, say } from "./page.js";
import { isOnPaper } from "./viewport.js";

export class Marks {
  // Changes are sent one after another, so that the last answer holds them all.
  #queue = Promise.resolve();
  // When the last change was answered. A list that was asked for before then may lack it.
  changedAt = 0;
  #wasOnPaper = false;

  constructor(picture) {
    Object.assign(this, { picture, pane: picture.pane, element: picture.element });
    this.drawer = this.element.querySelector(".mark-list");
    // The list lies over the picture, so it makes way when work on the picture goes on.
    picture.canvas.addEventListener("focus", () => (this.drawer.open = false));
    this.element.addEventListener("click", ({ target }) => {
      const row = target.closest("[data-mark]");
      if (target.closest("[data-go]")) picture.scrollTo(row.dataset.frame - 1);
      if (target.closest("[data-remove]")) this.#remove(row);
    });
    this.element.addEventListener("change", ({ target }) => {
      const row = target.closest("[data-mark]");
      if (row) this.#change(row.dataset.mark, { label: target.value }, "The label is saved.");
    });
    this.element.addEventListener("keydown", (event) => {
      const row = event.target.closest("[data-mark]");
      const isTyping = event.target.matches("input");
      if (row && isTyping && event.key === "Enter") picture.canvas.focus();
      if (row?.querySelector("[data-remove]") && !isTyping && event.key === "Delete") this.#remove(row);
    });
  }

  get list() {
    return this.element.querySelector(".marks");
  }

  // Returns the marks on the frame that is shown.
  onFrame() {
    return all(`[data-frame="${this.picture.index + 1}"]`, this.list).map((row) => {
      const { kind, points, text, by } = row.dataset;
      return { row, kind, text, by, points: JSON.parse(points) };
    });
  }

  get keyImage() {
    return this.onFrame().find(({ kind }) => kind === "key_image");
  }

  // Shows how many marks there are, and which are on this frame.
  highlight() {
    const frame = String(this.picture.index + 1);
    const count = this.list.children.length;
    this.drawer.hidden = !count;
    // On paper the list is open, and the stylesheet keeps the rows of this frame.
    if (isOnPaper() || this.#wasOnPaper) this.drawer.open = isOnPaper();
    this.#wasOnPaper = isOnPaper();
    this.drawer.firstElementChild.textContent = count === 1 ? "1 mark" : `${count} marks`;
    this.list.classList.toggle("of-frames", this.picture.about.count > 1);
    all("li", this.list).forEach((row) => row.classList.toggle("here", row.dataset.frame === frame));
  }

  focus() {
    const row = all(".here", this.list).at(-1) ?? this.list.firstElementChild;
    if (!row) return say("This document has no marks.");
    this.drawer.open = true;
    row.querySelector(mayWrite ? "input" : "button").focus();
  }

  toggleKeyImage() {
    if (this.keyImage) this.#remove(this.keyImage.row);
    else this.#add({ kind: "key_image" }, "Saved as a key image.");
  }

  async saveDraft() {
    const { draft } = this.picture;
    if (draft.isBeingSaved) return;
    draft.isBeingSaved = true;
    const [x1, y1, x2, y2] = draft.points.flat();
    const isSaved = await this.#add({ kind: draft.kind, x1, y1, x2, y2 }, "Saved. Press M to label it.");
    draft.isBeingSaved = false;
    if (this.picture.draft === draft && (isSaved || draft.kind === "arrow")) this.picture.draft = null;
    this.picture.draw();
  }

  // Shows a newer list. The focus stays on the same control, and a label that is being typed is kept.
  replaceList(list) {
    const versions = ({ children }) => [...children].map(({ dataset }) => [dataset.mark, dataset.version]).join();
    if (versions(list) === versions(this.list)) return;
    const focused = this.list.contains(document.activeElement) && document.activeElement;
    const row = focused && focused.closest("[data-mark]");
    const twinRow = row && list.querySelector(`[data-mark="${row.dataset.mark}"]`);
    if (twinRow && focused.matches("input") && focused.value !== focused.defaultValue) {
      this.#keepRow(list, row);
    } else {
      const { scrollTop } = this.list;
      this.list.replaceWith(list);
      list.scrollTop = scrollTop;
      if (twinRow) twinRow.children[[...row.children].indexOf(focused)].focus();
      else if (focused) this.picture.canvas.focus();
    }
    this.picture.draw();
  }

  // Takes the other rows from the new list, and leaves this one in the page.
  #keepRow(list, kept) {
    const rows = [...list.children];
    const place = rows.findIndex((row) => row.dataset.mark === kept.dataset.mark);
    all("li", this.list).forEach((row) => row !== kept && row.remove());
    kept.before(...rows.slice(0, place));
    kept.after(...rows.slice(place + 1));
  }

  #add(values, done) {
    const frame = this.picture.index + 1;
    return this.#send(() => ({ ...values, frame, state: this.pane.about.state }), done);
  }

  #remove(row) {
    const hasLabel = Boolean(row.querySelector(".mark-label").textContent);
    if (hasLabel && !confirm("Remove this mark and its label?")) return;
    this.#change(row.dataset.mark, { remove: "true" }, "The mark is removed.");
  }

  #change(mark, values, done) {
    const version = () => this.list.querySelector(`[data-mark="${mark}"]`)?.dataset.version ?? 0;
    return this.#send(() => ({ ...values, mark, version: version() }), done);
  }

  // Posts the values that `valuesOf` gives when their turn comes, and returns whether they were saved.
  #send(valuesOf, done) {
    const post = async () => {
      const csrfmiddlewaretoken = document.querySelector("#token input").value;
      const body = new URLSearchParams({ ...valuesOf(), csrfmiddlewaretoken });
      try {
        this.replaceList(await fragment(documentUrl(this.pane.key, "marks/"), { method: "POST", body }));
      } catch (error) {
        say(`Not saved. ${error.message}`);
        return false;
      }
      this.changedAt = performance.now();
      say(done);
      document.dispatchEvent(new Event("viewer:marked"));
      return true;
    };
    this.#queue = this.#queue.then(post);
    return this.#queue;
  }
}
