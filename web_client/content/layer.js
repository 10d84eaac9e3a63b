import { centroid } from "../geometry/vectors.js";
import { byId, contextOf, cssColour, element } from "./dom.js";
import { drawShapes } from "./shapes.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Annotation } from "../link/messages.js" */
/** @import { Viewpoint } from "./shapes.js" */

const MAX_LABELS = 60; // The nearest are shown. More would hide the place itself.

/** The content over a picture: shapes on a canvas, and labels as elements that hold only text. */
export class ContentLayer {
  context = contextOf(byId("overlay"));
  /** @type {{annotation: Annotation, centre: Vector, label: HTMLElement}[]} */
  #labels = [];
  /** @type {Annotation[]} */
  #annotations = [];

  /** @param {(annotation: Annotation) => void} onSelect */
  constructor(onSelect) {
    this.onSelect = onSelect;
  }

  /** @param {Annotation[]} annotations */
  set(annotations) {
    this.#annotations = annotations;
    this.#labels = annotations
      .filter(({ kind, text }) => text || kind === "label")
      .map((annotation) => {
        const text = element("span", { dir: "auto" }, annotation.text || "…");
        const label = element(
          "button",
          { type: "button", className: "label", hidden: true, onclick: () => this.onSelect(annotation) },
          text,
        );
        label.style.setProperty("--colour", cssColour(annotation.colour));
        return { annotation, centre: centroid(annotation.vertices), label };
      });
    byId("labels").replaceChildren(...this.#labels.map(({ label }) => label));
  }

  /** Clear the layer, and draw the content as it is seen from here. @param {Viewpoint | null} viewpoint */
  draw(viewpoint) {
    const { canvas } = this.context;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const density = Math.min(devicePixelRatio, 2);
    const size = { width: Math.round(width * density), height: Math.round(height * density) };
    if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
    this.context.setTransform(density, 0, 0, density, density / 2, density / 2);
    this.context.clearRect(-1, -1, width + 2, height + 2);
    if (viewpoint) drawShapes(this.context, this.#annotations, viewpoint);
    this.#placeLabels(viewpoint);
  }

  /** @param {Viewpoint | null} viewpoint */
  #placeLabels(viewpoint) {
    const inView = this.#labels.flatMap(({ centre, label }) => {
      const point = viewpoint?.pose.applyInverse(centre);
      const pixel = point && point[2] > 0 && viewpoint?.camera.project(point);
      return pixel && viewpoint?.camera.contains(pixel, -120) ? [{ label, depth: point[2], ...pixel }] : [];
    });
    const nearest = inView.sort((a, b) => a.depth - b.depth).slice(0, MAX_LABELS);
    const shown = new Set(nearest.map(({ label }) => label));
    for (const { label } of this.#labels)
      if (label.hidden === shown.has(label)) label.hidden = !shown.has(label);
    for (const [order, { label, x, y }] of nearest.entries()) {
      label.style.translate = `${(x + 0.5).toFixed(1)}px ${(y + 0.5).toFixed(1)}px`;
      label.style.zIndex = String(MAX_LABELS - order);
    }
  }
}
