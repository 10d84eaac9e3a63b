import { byId, contextOf, cssColour, element, formatLength, show, toast } from "../content/dom.js";
import { Editor } from "../content/editor.js";
import { ContentStore } from "../content/feed.js";
import { ContentLayer } from "../content/layer.js";
import { trace } from "../content/shapes.js";
import { surfaceAt } from "../geometry/surface.js";
import { add, centroid, dot, norm, subtract } from "../geometry/vectors.js";
import { drawPoints, drawViews } from "./cloud.js";
import { steer } from "./controls.js";
import { Orbit } from "./orbit.js";

/** @import { Viewpoint } from "../content/shapes.js" */
/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Annotation, Description } from "../link/messages.js" */

const TOOLS = {
  look: "Drag to turn, right-drag to pan, and scroll to zoom.",
  label: "Click a surface to place a label.",
  measure: "Click two points to read their distance.",
  move: "Click where it should go.",
};
const CLICK_REACHES_PX = [10, 30]; // Near points first: further out, more of them are of surfaces behind.

/** The map in 3D, with the tools that act on a click. */
export class Viewer {
  /** @type {keyof TOOLS} */
  #tool = "look";
  /** @type {Annotation | null} */
  #moving = null;
  /** The ends of a measurement. @type {Vector[]} */
  #marks = [];
  #drawPending = false;

  /** @param {Server} server @param {Description} map With its points and views. */
  constructor(server, map) {
    this.map = map;
    this.orbit = new Orbit(map);
    this.editor = new Editor(new ContentStore(server), () => this.#setContent());
    this.layer = new ContentLayer((annotation) => this.#select(annotation));
    steer(
      byId("overlay"),
      this.orbit,
      () => this.#redraw(),
      (x, y) => this.#click(x, y),
    );
    for (const tool of /** @type {const} */ (["look", "label", "measure"]))
      byId(tool).onclick = () => this.#use(tool);
    byId("views").onchange = () => this.#redraw();
    addEventListener("resize", () => this.#redraw());
    addEventListener("keydown", ({ key }) => key === "Escape" && this.#use("look"));
    this.#use("look");
    this.update(map);
  }

  /** Take a newer description's content. @param {Description} description */
  update({ annotations, mayAnnotate }) {
    this.map = { ...this.map, annotations, mayAnnotate };
    byId("label").toggleAttribute("disabled", !mayAnnotate);
    show(
      "note",
      mayAnnotate
        ? annotations.length
          ? ""
          : "Nothing is placed yet."
        : "This link cannot change the content.",
    );
    byId("list").replaceChildren(...annotations.map((annotation) => this.#entry(annotation)));
    this.#setContent();
  }

  /** @param {Annotation} annotation */
  #entry(annotation) {
    const onclick = () => {
      this.orbit.target = centroid(annotation.vertices);
      this.#select(annotation);
    };
    const entry = element(
      "button",
      { type: "button", onclick },
      element("span", { dir: "auto" }, annotation.text || annotation.id),
      element("small", {}, annotation.kind),
    );
    entry.style.setProperty("--colour", cssColour(annotation.colour));
    return element("li", {}, entry);
  }

  /** @param {Annotation} annotation */
  #select(annotation) {
    this.#redraw();
    if (!this.map.mayAnnotate || annotation === this.editor.draft) return;
    this.editor.edit(annotation, () => {
      this.#moving = this.editor.draft;
      this.#use("move");
    });
  }

  /** @param {keyof TOOLS} tool */
  #use(tool) {
    this.#tool = tool;
    this.#marks = [];
    this.editor.close();
    byId("screen").dataset.tool = tool;
    for (const button of byId("tools").children) button.ariaPressed = String(button.id === tool);
    show("hint", TOOLS[tool]);
  }

  /** @param {number} x @param {number} y */
  #click(x, y) {
    if (this.#tool === "look") return this.editor.close();
    const { camera, pose } = this.orbit.viewpoint(byId("overlay"));
    const point = CLICK_REACHES_PX.map((reach) =>
      surfaceAt(this.map.points, pose, camera.ray(x, y), reach / camera.fx),
    ).find(Boolean);
    if (!point) return toast("The map has no points there. Click on the cloud.");
    if (this.#tool === "label") return this.editor.add(point);
    if (this.#tool === "measure") return this.#measure(point);
    if (this.#moving) this.editor.replace(movedTo(this.#moving, point, this.map.up));
    this.#use("look");
  }

  /** @param {Vector} point */
  #measure(point) {
    const [from, to] = this.#marks.length === 1 ? [...this.#marks, point] : [point];
    this.#marks = to ? [from, to] : [from];
    show(
      "hint",
      to
        ? `Distance: ${formatLength(norm(subtract(to, from)), this.map.metric, 3)}`
        : "Click the second point.",
    );
    this.#redraw();
  }

  #setContent() {
    this.layer.set(this.editor.preview(this.map.annotations));
    this.#redraw();
  }

  #redraw() {
    if (this.#drawPending) return;
    this.#drawPending = true;
    requestAnimationFrame(() => {
      this.#drawPending = false;
      const viewpoint = this.orbit.viewpoint(byId("overlay"));
      const context = contextOf(byId("picture"));
      drawPoints(context, this.map, viewpoint, this.orbit.size);
      if (/** @type {HTMLInputElement} */ (byId("views")).checked)
        drawViews(context, this.map, viewpoint, this.orbit.size);
      this.layer.draw(viewpoint);
      drawMarks(this.layer.context, this.#marks, viewpoint);
    });
  }
}

/** The annotation at a new place. A label or a quad is centred on it, and a model stands on it. @param {Annotation} annotation @param {Vector} point @param {Vector} up */
function movedTo(annotation, point, up) {
  const { kind, vertices } = annotation;
  const centre = centroid(vertices);
  const below =
    kind === "quad"
      ? 0
      : vertices.reduce((least, vertex) => Math.min(least, dot(subtract(vertex, centre), up)), 0);
  const shift = subtract(point, add(centre, up, below));
  return { ...annotation, vertices: vertices.map((vertex) => add(vertex, shift)) };
}

/** @param {CanvasRenderingContext2D} context @param {Vector[]} marks @param {Viewpoint} viewpoint */
function drawMarks(context, marks, { camera, pose }) {
  const ends = marks.map((mark) => pose.applyInverse(mark));
  context.strokeStyle = context.fillStyle = "#3ddc97";
  context.lineWidth = 2;
  context.beginPath();
  trace(context, ends, camera);
  context.stroke();
  for (const { x, y } of ends.filter((end) => end[2] > 0).map((end) => camera.project(end))) {
    context.beginPath();
    context.arc(x, y, 5, 0, 2 * Math.PI);
    context.fill();
  }
}
