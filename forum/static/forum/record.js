// Ticking documents in the record, and keeping the ticks while the record refreshes itself.

// More would not fit in an address.
const MAX_TICKED = 300;
const form = document.getElementById("documents");
const bar = form.querySelector(".chosen");
const news = document.getElementById("news");
const ticked = () => [...form.querySelectorAll(".tile :checked")];
// A stack's box stands for its first document, and lists the others.
const restOf = (box) => box.dataset.rest.split(" ").filter(Boolean);
const hiddenInput = (value) => Object.assign(document.createElement("input"), { type: "hidden", name: "d", value });

function show() {
  const boxes = ticked();
  const count = boxes.length + boxes.flatMap(restOf).length;
  bar.hidden = !count;
  bar.querySelector("[data-count]").textContent = count;
  bar.querySelector("[data-too-many]").hidden = count <= MAX_TICKED;
  for (const button of bar.querySelectorAll("button:not([type=reset], [data-firsts])")) {
    button.disabled = count > MAX_TICKED;
  }
  const compare = bar.querySelector("[data-compare]");
  compare.disabled = boxes.length < 2 || boxes.length > 4;
  compare.title = compare.disabled ? "Tick two to four documents" : "";
}

form.addEventListener("change", show);
form.addEventListener("reset", () => setTimeout(show));
addEventListener("pageshow", show);
show();

form.addEventListener("submit", ({ submitter }) => {
  form.querySelectorAll(":scope > [type=hidden]").forEach((input) => input.remove());
  const takesWholeStacks = submitter && !submitter.matches("[data-compare], [data-firsts]");
  if (takesWholeStacks) form.append(...ticked().flatMap(restOf).map(hiddenInput));
});

bar.querySelector("[data-delete]")?.addEventListener("click", () => {
  const deletion = document.getElementById("deletion");
  deletion.querySelectorAll("[name=d]").forEach((input) => input.remove());
  deletion.append(...ticked().flatMap((box) => [box.value, ...restOf(box)]).map(hiddenInput));
  deletion.submit();
});

// Each ticked box with the documents that it stood for, from just before a refresh.
let before = new Map();
let focusedId = "";
news.addEventListener("htmx:configRequest", ({ detail }) => {
  detail.parameters.loaded = form.querySelectorAll(".tile, .visit, .written-day").length;
});
news.addEventListener("htmx:beforeSwap", () => {
  before = new Map(ticked().map((box) => [box.id, box.dataset.rest]));
  focusedId = document.activeElement.id;
});
news.addEventListener("htmx:afterRequest", ({ detail }) => {
  if (detail.xhr.status !== 200) return;
  for (const [id, rest] of before) {
    const box = document.getElementById(id);
    // A stack that has grown is unticked, because nobody has chosen its new documents.
    if (box) box.checked = box.dataset.rest === rest;
  }
  document.getElementById(focusedId)?.focus({ preventScroll: true });
  show();
});
