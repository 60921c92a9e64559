// Shows and hides the side panel, and remembers the choice in this browser.

const STORED_AS = "viewer-panel";
const side = document.getElementById("side");

// Without a choice, the stylesheet shows the panel on a wide screen only.
export const isPanelShown = () => getComputedStyle(side).display !== "none";

export function showPanel(isShown) {
  side.dataset.choice = isShown ? "shown" : "hidden";
  try {
    localStorage.setItem(STORED_AS, side.dataset.choice);
  } catch {
    // A browser that stores nothing keeps the choice for this page only.
  }
}

try {
  side.dataset.choice = localStorage.getItem(STORED_AS) ?? "";
} catch {
  side.dataset.choice = "";
}
