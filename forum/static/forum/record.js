// Ticking documents in the record.

const form = document.getElementById("documents");
const bar = form.querySelector(".chosen");
const ticked = () => [...form.querySelectorAll("[name=d]:checked")];

function show() {
  const count = ticked().length;
  bar.hidden = !count;
  bar.querySelector("[data-count]").textContent = count;
  const compare = bar.querySelector("[data-compare]");
  compare.disabled = count < 2 || count > 4;
  compare.title = compare.disabled ? "Tick two to four documents" : "";
}

form.addEventListener("change", show);
form.addEventListener("reset", () => setTimeout(show));
addEventListener("pageshow", show);

bar.querySelector("[data-delete]")?.addEventListener("click", () => {
  const deletion = document.getElementById("deletion");
  deletion.append(...ticked().map((box) => box.cloneNode()));
  deletion.submit();
});
