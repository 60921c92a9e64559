// Runs commands, and keeps the buttons and pictures in step with the settings.

import { viewerUrl } from "./address.js";
import { blend } from "./blend.js";
import { commands } from "./commands.js";
import { all, say, settings } from "./page.js";
import { workplace } from "./workplace.js";

const applies = (command, slot) => !command.applies || Boolean(command.applies(slot));
const slotOf = (element) => workplace.slots.find(({ pane }) => pane?.element.contains(element)) ?? workplace.activeSlot;

// Hides the tools that do not apply, and shows which switches are on.
export function showTools() {
  for (const control of all("[data-command]")) {
    const command = commands[control.dataset.command];
    if (command.applies) control.hidden = !applies(command, slotOf(control));
    if (command.isOn) control.setAttribute("aria-pressed", command.isOn());
    if (command.relation) {
      const added = workplace.partners(command.relation).map(([key]) => key);
      const keys = [...workplace.panes.map(({ key }) => key), ...added];
      control.href = viewerUrl(keys.map((key) => ["d", key]));
    }
  }
  for (const input of all("[data-set]")) {
    input.value = settings[input.dataset.set];
    input.parentElement.hidden = !workplace.pictures.length;
  }
}

export function redraw() {
  [...workplace.pictures, blend].forEach((drawing) => drawing.draw());
  showTools();
}

export function run(name, slot = workplace.activeSlot) {
  const command = commands[name];
  if (applies(command, slot)) command.run(slot);
  else if (command.whyNot) say(command.whyNot);
  redraw();
}

document.addEventListener("click", (event) => {
  const control = event.target.closest("[data-command]");
  if (!control || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  run(control.dataset.command, slotOf(control));
});

for (const input of all("[data-set]")) {
  input.addEventListener("input", () => {
    settings[input.dataset.set] = Number(input.value);
    redraw();
  });
}
