import { centroid } from "../geometry/vectors.js";
import { cssColour, element } from "./dom.js";

/** @import { Annotation, Camera, Surface, Vector } from "../anchorslam.js" */
/** @import { Viewpoint } from "./shapes.js" */

/** @typedef {{annotation: Annotation, centre: Vector, dot: HTMLElement, text: HTMLElement, size?: number[]}} Label */
/** @typedef {{label: Label, x: number, y: number, depth: number}} Sighting */
/** @typedef {{left: number, right: number, top: number, bottom: number}} Box */

const MAX_LABELS = 60; // The nearest are shown. More would hide the place itself.
const REACH_PX = 120; // A dot this far outside the picture may still have its text inside.
const STEM_PX = 25; // From a dot's centre up to its text, as in style.css.
const CLEARANCE_PX = 8; // A text that has given way needs this much more room to come back, so that it does not flicker.
const ARROW_INSET_PX = 34;

/**
 * Labels as elements over a picture. One that the surface hides is a faint mark, and one whose text would cover a
 * nearer one's is only its dot.
 */
export class Labels {
  /** @type {Label[]} */
  #labels = [];
  #arrow = element("div", { id: "arrow", hidden: true, role: "img" });

  /** @param {HTMLElement} parent @param {(annotation: Annotation) => void} onSelect */
  constructor(parent, onSelect) {
    this.parent = parent;
    this.onSelect = onSelect;
  }

  /** @param {Annotation[]} annotations */
  set(annotations) {
    this.#labels = annotations.map((annotation) => {
      const text = element("span", { dir: "auto" }, annotation.text || "…");
      const onclick = () => this.onSelect(annotation);
      const dot = element("button", { type: "button", className: "label", hidden: true, onclick }, text);
      dot.style.setProperty("--colour", cssColour(annotation.colour));
      return { annotation, centre: centroid(annotation.vertices), dot, text };
    });
    this.parent.replaceChildren(...this.#labels.map(({ dot }) => dot), this.#arrow);
  }

  /** @param {Viewpoint | null} viewpoint @param {Surface | null} surface @param {string} chosenId */
  place(viewpoint, surface, chosenId) {
    const chosen = this.#labels.find(({ annotation }) => annotation.id === chosenId);
    const rank = (/** @type {Sighting} */ { label, depth }) => (label === chosen ? 0 : depth);
    const inView = viewpoint ? this.#labels.flatMap((label) => sight(label, viewpoint, REACH_PX) ?? []) : [];
    const nearest = inView.sort((a, b) => rank(a) - rank(b)).slice(0, MAX_LABELS);
    const shown = new Set(nearest.map(({ label }) => label));
    for (const label of this.#labels) label.dot.toggleAttribute("hidden", !shown.has(label));
    this.#pointTo(chosen, viewpoint);
    if (!viewpoint) return;
    /** @type {Box[]} */
    const taken = [];
    for (const [order, sighting] of nearest.entries()) {
      const { dot, centre } = sighting.label;
      const isBehind = surface?.hides(viewpoint.pose.position, centre) ?? false;
      const box = boxOf(sighting);
      const gapPx = dot.classList.contains("bare") ? CLEARANCE_PX : 0;
      const isBare =
        sighting.label !== chosen && (isBehind || taken.some((other) => overlap(box, other, gapPx)));
      if (!isBare) taken.push(box);
      dot.classList.toggle("behind", isBehind);
      dot.classList.toggle("bare", isBare);
      dot.style.translate = `${(sighting.x + 0.5).toFixed(1)}px ${(sighting.y + 0.5).toFixed(1)}px`;
      dot.style.zIndex = String((isBare ? 1 : 2) * MAX_LABELS - order);
    }
  }

  /** Put the arrow at the edge, on the side to which the camera must turn. @param {Label | undefined} label @param {Viewpoint | null} viewpoint */
  #pointTo(label, viewpoint) {
    const arrow = this.#arrow;
    arrow.hidden = !label || !viewpoint || sight(label, viewpoint, 0) !== null;
    if (!label || !viewpoint || arrow.hidden) return;
    const { x, y, angle } = towardsEdge(viewpoint.pose.applyInverse(label.centre), viewpoint.camera);
    arrow.ariaLabel = `The way to ${label.annotation.text}`;
    arrow.style.setProperty("--colour", cssColour(label.annotation.colour));
    arrow.style.translate = `${x.toFixed(1)}px ${y.toFixed(1)}px`;
    arrow.style.rotate = `${angle.toFixed(3)}rad`;
  }
}

/** A label's pixel, if it is in the picture or this near to it. @param {Label} label @param {Viewpoint} viewpoint @param {number} reachPx */
function sight(label, { camera, pose }, reachPx) {
  const point = pose.applyInverse(label.centre);
  const pixel = camera.project(point);
  return point[2] > 0 && camera.contains(pixel, -reachPx) ? { label, ...pixel, depth: point[2] } : null;
}

/** Where a label's text is. It is measured once, as that makes the browser lay the page out. @param {Sighting} sighting */
function boxOf({ label, x, y }) {
  label.size ??= [label.text.offsetWidth, label.text.offsetHeight];
  const [width, height] = label.size;
  return { left: x - width / 2, right: x + width / 2, top: y - STEM_PX - height, bottom: y - STEM_PX };
}

/** @param {Box} a @param {Box} b @param {number} gap */
const overlap = (a, b, gap) =>
  Math.max(a.left - b.right, b.left - a.right, a.top - b.bottom, b.top - a.bottom) < gap;

/** Where the way from the picture's middle to a point leaves it. @param {Vector} point In the camera's axes. It may be behind. @param {Camera} camera */
function towardsEdge([right, down, ahead], { width, height }) {
  const behind = Math.max(-ahead, 0);
  const angle = Math.atan2(down, right < 0 ? right - behind : right + behind); // To see behind, one turns sideways.
  const [x, y] = [Math.cos(angle), Math.sin(angle)];
  const reach = Math.min(
    (width / 2 - ARROW_INSET_PX) / Math.abs(x),
    (height / 2 - ARROW_INSET_PX) / Math.abs(y),
  );
  return { x: width / 2 + reach * x, y: height / 2 + reach * y, angle };
}
