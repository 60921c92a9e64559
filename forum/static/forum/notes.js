// Writing notes, treatments and values without leaving the page: the dialog, and the note beside the viewer.

const dialog = document.getElementById("entry-dialog");
const problem = document.getElementById("entry-problem");
const draft = () => document.getElementById("panel_text")?.value.trim();

document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-dialog]");
  if (link && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    htmx.ajax("GET", link.href, { source: dialog, target: dialog });
  }
  const question = event.target.closest("[data-ask]")?.dataset.ask;
  if (question && !confirm(question)) event.preventDefault();
  if (event.target.closest("[data-close]")) dialog.close();
  if (event.target === problem) problem.textContent = "";
});

dialog.addEventListener("htmx:afterSwap", () => {
  if (!dialog.open) dialog.showModal();
  dialog.querySelector("[aria-invalid=true]")?.focus();
});
// The viewer's keys must not act behind the dialog.
dialog.addEventListener("keydown", (event) => {
  event.stopPropagation();
  saveOnControlEnter(event);
});
document.body.addEventListener("entry:saved", () => dialog.close());

function saveOnControlEnter(event) {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && event.target.matches("textarea")) {
    event.preventDefault();
    event.target.form.requestSubmit();
  }
}
document.getElementById("panel-form")?.addEventListener("keydown", saveOnControlEnter);

// htmx shows nothing of a failed request, and the doctor must not take a note for saved.
document.addEventListener("htmx:afterRequest", ({ detail }) => {
  if (!detail.elt.closest("#entry-dialog, #panel-form, #reviewing") || detail.successful) return;
  const text = detail.xhr.status === 404 ?
    "This has been removed, or is no longer this patient's. Reload the page." :
    "The archive did not take this. What you typed is still here, so try again.";
  if (!dialog.open) problem.textContent = text;
  else if (!dialog.querySelector(".failure")) {
    const notice = Object.assign(document.createElement("p"), { className: "notice error failure", role: "alert" });
    notice.textContent = text;
    dialog.querySelector("header").after(notice);
  }
});

// A note that is being typed keeps its subject while the doctor looks at other documents.
document.getElementById("panel-top")?.addEventListener("htmx:configRequest", ({ detail }) => {
  const about = document.getElementById("panel-about");
  if (draft() || document.activeElement === about) detail.parameters.about = about.value;
});

addEventListener("beforeunload", (event) => {
  if (draft()) event.preventDefault();
});

// Once a note is saved, the keys are the viewer's again.
document.getElementById("panel-text")?.addEventListener("htmx:afterSwap", ({ detail }) => {
  if (detail.xhr.getResponseHeader("HX-Trigger")) document.activeElement.blur();
});
