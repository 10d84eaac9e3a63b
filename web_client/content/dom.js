/**
 * Make an element. Children that are strings become text, never markup.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Partial<HTMLElementTagNameMap[Tag]>} properties @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  Object.assign(made, properties);
  made.append(...children);
  return made;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {HTMLElement} canvas */
export const contextOf = (canvas) =>
  /** @type {CanvasRenderingContext2D} */ (/** @type {HTMLCanvasElement} */ (canvas).getContext("2d"));

/** Set an element's text, and hide it if there is none. Screen readers hear only changes. @param {string} id @param {string} text */
export function show(id, text) {
  const target = byId(id);
  if (target.textContent !== text) target.textContent = text;
  target.hidden = !text;
}

let toastTimer = 0;

/** Show a message for a few seconds. @param {string} text */
export function toast(text) {
  show("toast", text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => show("toast", ""), 4000);
}

/** @param {number} colour 0xRRGGBB */
export const cssColour = (colour) => `#${colour.toString(16).padStart(6, "0")}`;

/** A length to so many significant digits. @param {number} length @param {boolean} metric @param {number} digits */
export function formatLength(length, metric, digits) {
  const rounded = (/** @type {number} */ value) => Number(value.toPrecision(digits));
  if (!metric) return `${rounded(length)} map units`;
  return length < 1 ? `${rounded(100 * length)} cm` : `${rounded(length)} m`;
}
