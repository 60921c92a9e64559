// Sends dropped files one by one, and shows each one's progress and outcome.

const form = document.getElementById("import");
const [zone, start] = [form.querySelector(".drop"), form.querySelector("button.primary")];
const waiting = new Map();
let isSending = false;

const refresh = () => (start.disabled = isSending || !waiting.size);

function add(files) {
  for (const file of files) {
    const row = document.getElementById("file").content.firstElementChild.cloneNode(true);
    row.querySelector("strong").textContent = file.name;
    row.querySelector("button").addEventListener("click", () => (waiting.delete(row), row.remove(), refresh()));
    document.getElementById("files").append(row);
    waiting.set(row, file);
  }
  refresh();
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
    request.onloadend = () => resolve(request.response?.results ?? [{ failed: true, text: "It did not reach the archive. Reload the page, and try again." }]);
    request.send(file);
  });
}

function shown({ failed, warns, text, url }) {
  const line = document.createElement(url ? "a" : "span");
  return Object.assign(line, { textContent: text, className: failed ? "error" : warns ? "warning" : "success" }, url && { href: url });
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const details = [...new FormData(form)];
  isSending = true;
  refresh();
  // Files that are dropped meanwhile wait for the next click, since the eye may be another.
  for (const [row, file] of [...waiting]) {
    if (!waiting.delete(row)) continue;
    const [progress, remove] = [row.querySelector("progress"), row.querySelector("button")];
    [progress.hidden, remove.hidden] = [false, true];
    const results = await send(file, details, progress);
    progress.hidden = true;
    row.querySelector(".outcome").replaceChildren(...results.map(shown));
    if (results.some((result) => result.retry)) (waiting.set(row, file), (remove.hidden = false));
  }
  isSending = false;
  refresh();
});

form.querySelector("[type=file]").addEventListener("change", ({ target }) => (add([...target.files]), (target.value = "")));
document.addEventListener("dragover", (event) => (event.preventDefault(), zone.classList.add("over")));
document.addEventListener("dragleave", () => zone.classList.remove("over"));
document.addEventListener("drop", (event) => (event.preventDefault(), zone.classList.remove("over"), add(event.dataTransfer.files)));
addEventListener("beforeunload", (event) => isSending && event.preventDefault());
