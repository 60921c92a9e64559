// Starts the viewer, and connects its parts.

import { announceChange } from "./address.js";
import { check } from "./filmstrip.js";
import "./keys.js";
import { redraw, showTools } from "./toolbar.js";
import { printMedia } from "./viewport.js";

document.addEventListener("viewer:arranged", showTools);
document.addEventListener("pane:scrolled", showTools);
document.addEventListener("viewer:tool", redraw);
document.addEventListener("viewer:marked", () => {
  showTools();
  announceChange();
  check();
});
for (const name of ["beforeprint", "afterprint"]) addEventListener(name, redraw);
printMedia.addEventListener("change", redraw);
addEventListener("resize", showTools);

showTools();
document.querySelector(".workplace").dataset.ready = "";
