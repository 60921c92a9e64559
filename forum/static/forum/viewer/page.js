// What the viewer's modules share: its settings, finding elements, asking the server, and telling the user.

// `tool` is what a drag or a click on a picture does: "ruler", "arrow", "align", or "" to pan.
export const USUAL = { brightness: 1, contrast: 1, redFree: false, trueScale: false, tool: "", linked: true };
export const settings = { ...USUAL };

const SAID_FOR_MS = 6000;
const { dataset } = document.querySelector(".workplace");
let silence;

export const mayWrite = "mayWrite" in dataset;
export const filmstripUrl = dataset.filmstrip;
export const documentUrl = (key, rest) => `${dataset.documents}${key}/${rest}`;
export const all = (selector, within = document) => [...within.querySelectorAll(selector)];
export const clamp = (value, lowest, highest) => Math.max(lowest, Math.min(highest, value));

// Shows a short message over the panes, which screen readers read out.
export function say(text) {
  const said = document.getElementById("said");
  said.textContent = text;
  clearTimeout(silence);
  silence = setTimeout(() => (said.textContent = ""), SAID_FOR_MS);
}

// The document is no longer this patient's, or no longer what its header says.
export class Outdated extends Error {}

// Returns the server's response, or throws an error whose message can be shown.
export async function ask(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error("The archive does not answer. Try again in a moment.");
  });
  if (response.ok && !response.redirected) return response;
  if (response.status === 404) throw new Outdated("This document is no longer in this patient's record.");
  const isExplained = response.headers.get("Content-Type")?.startsWith("text/plain");
  throw new Error(isExplained ? await response.text() : "That did not work. Reload the page, and try again.");
}

// Returns the element that the server renders at this URL.
export async function fragment(url, options) {
  const template = document.createElement("template");
  template.innerHTML = await (await ask(url, options)).text();
  return document.adoptNode(template.content.firstElementChild);
}
