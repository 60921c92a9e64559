// Shows each dropped file with its thumbnail and its own eye, sends them one by one, and shows each one's outcome.

const form = document.getElementById("import");
const zone = form.querySelector(".drop");
const start = form.querySelector("button.primary");
// Only a patient's page takes pictures, so only it has this field.
const everyEye = document.getElementById("every-eye");

const SIGNATURES = [
  ["\xff\xd8\xff", "JPEG"],
  ["\x89PNG", "PNG"],
  ["BM", "BMP"],
  ["GIF8", "GIF"],
  ["II*\0", "TIFF"],
  ["MM\0*", "TIFF"],
  ["II+\0", "TIFF"],
  ["PK", "ZIP"],
  ["\x02\0", "DICOM"],
  ["\x08\0", "DICOM"],
];
const SHOWN_BY_BROWSERS = ["JPEG", "PNG", "BMP", "GIF"];
const TAKING_AN_EYE = [...SHOWN_BY_BROWSERS, "TIFF", "PDF"];
const TOO_LARGE = "It is larger than the archive takes. Split it, or ask an administrator to raise the limit.";
const LOGGED_OUT = "Your login has ended, or has changed. Reload the page, and choose the file again.";
const NO_RECORD = "This record has been merged or deleted. Find the patient again, and import it there.";
const SERVER_FAULT = "The archive could not take it. Press Import to try again. If that fails, tell an administrator.";
const NO_ANSWER = "It did not reach the archive. Check the network, and press Import again. A folder must be zipped.";

// The files that the next click on Import sends, by their rows.
const waiting = new Map();
let isSending = false;
let rowCount = 0;
// Files are listed in the order in which they were dropped, and the archive draws one thumbnail at a time.
let listing = Promise.resolve();
let drawing = Promise.resolve();

const eyeOf = (row) => row.querySelector(".eye-choice :checked")?.value ?? "";
const waitingPictures = () => [...waiting.keys()].filter((row) => row.querySelector(".eye-choice"));

function refresh() {
  start.disabled = isSending || !waiting.size;
  if (!everyEye) return;
  const eyes = [...new Set(waitingPictures().map(eyeOf))];
  everyEye.value = eyes.length === 1 ? eyes[0] : "mixed";
  document.getElementById("all-eyes").hidden = !eyes.length;
}

// Goes by the first kilobyte and not by the name, as `pictures.format_of` does in the archive.
async function kindOf(file) {
  const bytes = await file.slice(0, 1024).arrayBuffer().catch(() => new ArrayBuffer(0));
  const head = String.fromCharCode(...new Uint8Array(bytes));
  if (head.slice(128, 132) === "DICM") return "DICOM";
  const known = SIGNATURES.find(([signature]) => head.startsWith(signature));
  if (known) return known[1];
  return head.includes("%PDF-") ? "PDF" : "";
}

// If the picture cannot be shown, the name of its format stays in its place.
function showThumbnail(row, picture) {
  const image = row.querySelector("img");
  image.onload = image.onerror = (event) => {
    image.hidden = event.type === "error";
    URL.revokeObjectURL(image.src);
  };
  image.src = URL.createObjectURL(picture);
}

async function askForThumbnail(row, file) {
  if (!row.isConnected || file.size > Number(form.dataset.maxThumbnailSource)) return;
  const headers = { "X-CSRFToken": form.dataset.token, "Content-Type": "application/octet-stream" };
  const response = await fetch("?thumbnail=1", { method: "POST", headers, body: file });
  if (response.headers.get("Content-Type") === "image/jpeg") showThumbnail(row, await response.blob());
}

function describe(row, file, kind) {
  row.querySelector(".thumbnail span").textContent = kind || "File";
  row.querySelector(`[data-kind="${kind}"]`)?.removeAttribute("hidden");
  const eyes = row.querySelector(".eye-choice");
  if (!TAKING_AN_EYE.includes(kind)) {
    eyes.remove();
    return;
  }
  rowCount += 1;
  for (const radio of eyes.elements) radio.name = `eye-${rowCount}`;
  eyes.setAttribute("aria-label", `Eye of ${file.name}`);
  eyes.hidden = false;
  row.querySelector("img").alt = `Preview of ${file.name}`;
  if (SHOWN_BY_BROWSERS.includes(kind)) showThumbnail(row, file);
  else drawing = drawing.then(() => askForThumbnail(row, file)).catch(() => {});
}

async function list(files) {
  const kinds = await Promise.all(files.map(kindOf));
  for (const [index, file] of files.entries()) {
    const row = document.importNode(document.getElementById("file").content.firstElementChild, true);
    row.querySelector("strong").textContent = file.name;
    row.querySelector("button").addEventListener("click", () => {
      waiting.delete(row);
      row.remove();
      refresh();
    });
    if (everyEye) describe(row, file, kinds[index]);
    document.getElementById("files").append(row);
    waiting.set(row, file);
  }
  refresh();
}

function add(fileList) {
  const files = [...fileList];
  listing = listing.then(() => list(files));
}

// Explains an answer that has no results. The login page comes with status 200.
function failureFor(status) {
  if (status === 413) return { failed: true, text: TOO_LARGE };
  if ([200, 401, 403].includes(status)) return { failed: true, text: LOGGED_OUT };
  if (status === 404) return { failed: true, text: NO_RECORD };
  return { failed: true, retry: true, text: status ? SERVER_FAULT : NO_ANSWER };
}

function send(file, details, progress) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("POST", `?${new URLSearchParams([...details, ["name", file.name]])}`);
    request.setRequestHeader("X-CSRFToken", form.dataset.token);
    request.setRequestHeader("Content-Type", "application/octet-stream");
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) => (progress.value = loaded / (total || 1));
    request.upload.onload = () => progress.removeAttribute("value");
    request.onloadend = () => resolve(request.response?.results ?? [failureFor(request.status)]);
    request.send(file);
  });
}

function outcomeLine({ failed, warns, text, url }) {
  const line = document.createElement(url ? "a" : "span");
  line.textContent = text;
  if (failed) line.className = "error";
  else if (warns) line.className = "warning";
  else line.className = "success";
  if (url) line.href = url;
  return line;
}

function lockEye(row, isLocked) {
  row.querySelector(".eye-choice")?.toggleAttribute("disabled", isLocked);
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const details = [...new FormData(form)].filter(([name]) => !name.startsWith("eye-"));
  // Files that are dropped meanwhile wait for the next click, since they have no eye yet.
  const queue = [...waiting];
  waiting.clear();
  queue.forEach(([row]) => lockEye(row, true));
  isSending = true;
  refresh();
  for (const [row, file] of queue) {
    if (!row.isConnected) continue;
    const progress = row.querySelector("progress");
    const remove = row.querySelector("button");
    progress.hidden = false;
    remove.hidden = true;
    const results = await send(file, [...details, ["eye", eyeOf(row)]], progress);
    progress.hidden = true;
    row.querySelector(".outcome").replaceChildren(...results.map(outcomeLine));
    if (results.some((result) => result.retry)) {
      waiting.set(row, file);
      lockEye(row, false);
      remove.hidden = false;
    }
  }
  isSending = false;
  refresh();
});

everyEye?.addEventListener("change", () => {
  for (const row of waitingPictures()) row.querySelector(`.eye-choice [value="${everyEye.value}"]`).checked = true;
});
document.getElementById("files").addEventListener("change", refresh);

form.querySelector("[type=file]").addEventListener("change", ({ target }) => {
  add(target.files);
  target.value = "";
});
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  zone.classList.add("over");
});
document.addEventListener("dragleave", () => zone.classList.remove("over"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  zone.classList.remove("over");
  add(event.dataTransfer.files);
});
// Dragging a thumbnail would drop it as a further file.
form.addEventListener("dragstart", (event) => event.target.matches?.("img") && event.preventDefault());
addEventListener("beforeunload", (event) => isSending && event.preventDefault());
