// Says what Send will do and which eyes are done, and lets a slow query be cancelled. Only the operator ticks a file.

const form = document.getElementById("send");
const files = document.getElementById("files");
const chooser = document.getElementById("chooser");
const EYES = { R: "right eye", L: "left eye", B: "both eyes", "-": "not stated", "": "no eye chosen" };

// For each ticked box, the patient who was chosen when it was ticked, if anyone was.
const tickedFor = new WeakMap();
let untickedNote = "";
let lastFiles = "";

const tickedBoxes = () => [...form.querySelectorAll("[name=f]:checked")];
const chosen = () => form.querySelector("[name=subject]:checked")?.dataset;
const eyeOf = (box) => form.elements[`eye-${box.value}`]?.value;

function say(id, text) {
  const element = document.getElementById(id);
  if (element.textContent !== text) element.textContent = text;
  element.hidden = !text;
}

function summarise() {
  const eyes = tickedBoxes().map(eyeOf);
  const counts = Object.entries(EYES)
    .filter(([code]) => eyes.includes(code))
    .map(([code, words]) => `${eyes.filter((eye) => eye === code).length} × ${words}`);
  const typed = ["family_name", "given_name"].map((name) => form.elements[name]?.value).filter(Boolean).join(", ");
  const name = chosen()?.name ?? typed;
  let text = eyes.length === 1 ? "1 file ticked" : `${eyes.length} files ticked`;
  if (name) text += `, for ${name}`;
  if (counts.length) text += `: ${counts.join(", ")}`;
  say("summary", text);

  const ordered = chosen()?.eye;
  const hasAnotherEye = eyes.some((eye) => ["R", "L", "B"].includes(eye) && eye !== ordered);
  const contradicts = ["R", "L"].includes(ordered) && hasAnotherEye;
  say("caution", contradicts ? `This order is for the ${EYES[ordered]} only.` : untickedNote);
}

function noteTick(box) {
  tickedFor.set(box, chosen());
  untickedNote = "";
}

function untickOthersFiles(patient) {
  for (const box of tickedBoxes()) {
    const owner = tickedFor.get(box);
    if (owner && owner.patient !== patient) {
      box.checked = false;
      untickedNote = `The files that were ticked for ${owner.name} are no longer ticked.`;
    }
  }
}

function showProgress() {
  const templates = [...files.querySelectorAll("[data-progress]")];
  const marks = new Map(templates.map((template) => [template.dataset.progress, template.content]));
  for (const place of chooser.querySelectorAll("[data-entry]")) {
    place.replaceChildren(marks.get(place.dataset.entry)?.cloneNode(true) ?? "");
  }
}

function showCancel(isShown) {
  chooser.querySelector("[data-cancel]")?.toggleAttribute("hidden", !isShown);
}

function refresh() {
  summarise();
  showProgress();
}

form.addEventListener("input", ({ target }) => {
  if (target.name === "f") noteTick(target);
  if (target.name === "subject") untickOthersFiles(target.dataset.patient);
  if (target.name === "patient_id") untickOthersFiles(null);
  summarise();
});
form.addEventListener("htmx:afterSettle", refresh);

files.addEventListener("click", ({ target }) => {
  if (target.id !== "tick-all") return;
  for (const box of files.querySelectorAll("[name=f]:not(:checked)")) {
    box.checked = true;
    noteTick(box);
  }
  summarise();
});

// Replacing the list in the middle of a click would lose the click, so it is replaced only when it has changed.
files.addEventListener("htmx:beforeSwap", ({ detail }) => {
  if (detail.serverResponse === lastFiles) detail.shouldSwap = false;
  lastFiles = detail.serverResponse;
});

chooser.addEventListener("htmx:beforeRequest", () => showCancel(true));
chooser.addEventListener("htmx:afterRequest", () => showCancel(false));
chooser.addEventListener("click", (event) => {
  if (event.target.matches("[data-cancel]")) htmx.trigger(chooser, "htmx:abort");
});

// The Back button may bring back the page as it was left, with the ticks of a send that is over.
addEventListener("pageshow", (event) => event.persisted && location.replace(location.pathname));

tickedBoxes().forEach(noteTick);
refresh();
