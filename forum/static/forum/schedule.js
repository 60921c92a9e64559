// The timetable of a day or a week: opens it at the present moment, moves between exams by the arrow keys,
// and marks the exams that belong to one visit.

const timetable = document.getElementById("timetable");

// Show the visit that was just saved, else the present moment, else the first exam, with a little of what came before.
function scrollToStart() {
  const start = timetable.querySelector(".of-visit") ?? document.getElementById("now") ?? stepsIn(timetable)[0];
  // A notice above the timetable must stay in view.
  if (!start || timetable.querySelector(".notice")) return;
  const distance = start.getBoundingClientRect().top - timetable.getBoundingClientRect().top;
  timetable.scrollTop += distance - timetable.clientHeight / 4;
}

function stepsIn(element) {
  return [...element.querySelectorAll(".step")];
}

function stepsOfColumn(index) {
  return stepsIn(timetable).filter((step) => step.closest("td").cellIndex === index);
}

// Return the exam that is closest in time to this one, in the next column that has any.
function beside(step, direction) {
  const distance = (other) => Math.abs(other.closest("tr").rowIndex - step.closest("tr").rowIndex);
  const cell = step.closest("td");
  const columnCount = cell.parentElement.cells.length;
  for (let index = cell.cellIndex + direction; index > 0 && index < columnCount; index += direction) {
    const candidates = stepsOfColumn(index).sort((one, other) => distance(one) - distance(other));
    if (candidates.length) return candidates[0];
  }
  return null;
}

function below(step, direction) {
  const column = stepsOfColumn(step.closest("td").cellIndex);
  return column[column.indexOf(step) + direction];
}

const MOVES = {
  ArrowUp: (step) => below(step, -1),
  ArrowDown: (step) => below(step, 1),
  ArrowLeft: (step) => beside(step, -1),
  ArrowRight: (step) => beside(step, 1),
};

timetable.addEventListener("keydown", (event) => {
  const move = MOVES[event.key];
  if (!move || event.altKey || !event.target.matches(".step")) return;
  event.preventDefault();
  move(event.target)?.focus();
});

function markVisit() {
  const pointedAt = timetable.querySelector(".step:hover") ?? timetable.querySelector(".step:focus");
  const visit = pointedAt?.dataset.visit ?? timetable.dataset.savedVisit;
  for (const step of stepsIn(timetable)) {
    step.classList.toggle("of-visit", Boolean(visit) && step.dataset.visit === visit);
  }
}

for (const name of ["pointerover", "pointerleave", "focusin", "focusout", "htmx:afterSettle"]) {
  timetable.addEventListener(name, markVisit);
}

markVisit();
scrollToStart();
