// Says what Send will do, and lets a slow query be cancelled. A file that arrives later is never ticked by itself.

const form = document.getElementById("send");
const chooser = document.getElementById("chooser");

function summarise() {
  const count = form.querySelectorAll("[name=f]:checked").length;
  const typed = ["family_name", "given_name"].map((name) => form.elements[name]?.value).filter(Boolean).join(", ");
  const name = form.querySelector("[name=subject]:checked")?.dataset.name ?? typed;
  const text = `${count} file${count === 1 ? "" : "s"} ticked${name ? `, for ${name}` : ""}`;
  const summary = document.getElementById("summary");
  if (summary.textContent !== text) summary.textContent = text;
}

function showCancel(isShown) {
  chooser.querySelector("[data-cancel]")?.toggleAttribute("hidden", !isShown);
}

form.addEventListener("input", summarise);
form.addEventListener("htmx:afterSettle", summarise);
chooser.addEventListener("htmx:beforeRequest", () => showCancel(true));
chooser.addEventListener("htmx:afterRequest", () => showCancel(false));
chooser.addEventListener("click", (event) => event.target.matches("[data-cancel]") && htmx.trigger(chooser, "htmx:abort"));
summarise();
