// What every page shares: moving through lists by keyboard, asking first, and saying when the archive is away.
// It runs before the page's body is there, so it listens on the document alone.

"use strict";

const isTyping = (event) => event.target.matches?.("input, select, textarea");

function step(list, from, by) {
  const stops = [...list.querySelectorAll("input:is([type=search], [type=checkbox]), a.line")];
  stops[stops.indexOf(from) + by]?.focus();
}

document.addEventListener("keydown", (event) => {
  const list = event.target.closest?.("[data-arrows]");
  if (list && ["ArrowDown", "ArrowUp"].includes(event.key) && !event.target.matches("select")) {
    event.preventDefault();
    step(list, event.target, event.key === "ArrowDown" ? 1 : -1);
  } else if (list && event.key === "Enter" && event.target.matches("select")) {
    event.preventDefault();
    event.target.form.requestSubmit();
  } else if (event.key === "/" && !isTyping(event)) {
    event.preventDefault();
    [...document.querySelectorAll(".finder input[type=search]")].at(-1)?.focus();
  } else if (event.key === "Escape") {
    document.querySelectorAll(".menu[open]").forEach((menu) => (menu.open = false));
  }
});

document.addEventListener("click", (event) => {
  document.querySelectorAll(".menu[open]").forEach((menu) => (menu.open = menu.contains(event.target)));
  if (event.target.closest("[data-print]")) print();
});

document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

// A page that refreshes itself must not look current when it is not.
document.addEventListener("htmx:afterRequest", ({ detail }) => {
  const status = detail.xhr.status;
  if (status) document.getElementById("offline").hidden = status < 500;
});
document.addEventListener("htmx:sendError", () => (document.getElementById("offline").hidden = false));
