import { byId, cssColour, element, show, toast } from "../content/dom.js";
import { Editor } from "../content/editor.js";
import { ContentStore } from "../content/feed.js";
import { ContentLayer } from "../content/layer.js";
import { add, centroid, dot, subtract } from "../geometry/vectors.js";
import { steer } from "./controls.js";
import { Measurement } from "./measuring.js";
import { Orbit } from "./orbit.js";
import { Scene } from "./scene.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Annotation, Description } from "../link/messages.js" */

const BY_TOUCH = matchMedia("(pointer: coarse)").matches;
const CLICK = BY_TOUCH ? "Tap" : "Click";
const TOOLS = {
  look: BY_TOUCH
    ? "Drag to turn, and pinch to zoom and pan."
    : "Drag to turn, right-drag to pan, and scroll to zoom.",
  label: `${CLICK} a surface to place a label.`,
  measure: `${CLICK} two points to read their distance.`,
  move: `${CLICK} where it should go.`,
};
const OPENING_DISTANCE = 1.5; // The page opens behind its best view, this many times as far from the scene.

const input = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id));

/** The map in 3D, with the tools that act on a click. */
export class Viewer {
  /** @type {keyof TOOLS} */
  #tool = "look";
  /** @type {Annotation | null} */
  #moving = null;
  #drawPending = false;
  #wasSteered = false;
  orbit = new Orbit();

  /** @param {Server} server @param {Description} map With its points and views. */
  constructor(server, map) {
    this.scene = new Scene(server, map, () => this.#showFacts());
    this.editor = new Editor(new ContentStore(server), () => this.#setContent());
    this.layer = new ContentLayer((annotation) => this.#select(annotation));
    this.measurement = new Measurement(server);
    const onMove = () => {
      this.#wasSteered = true;
      this.#redraw();
    };
    steer(byId("overlay"), this.orbit, onMove, (x, y) => this.#click(x, y));
    for (const tool of /** @type {const} */ (["look", "label", "measure"]))
      byId(tool).onclick = () => this.#use(tool);
    for (const extra of ["views", "points"]) byId(extra).onchange = () => this.#redraw();
    byId("overview").onclick = () => {
      this.#overlook();
      onMove();
    };
    byId("view").oninput = () => this.#standAt(input("view").valueAsNumber);
    addEventListener("resize", () => this.#redraw());
    addEventListener("keydown", ({ key }) => key === "Escape" && this.#use("look"));
    this.#use("look");
    this.replaceMap(map);
  }

  get map() {
    return this.scene.map;
  }

  /** Fetch the surface, and go to where it shows the place best, unless the user has gone elsewhere. */
  async open() {
    await this.scene.surface.load(this.orbit.target);
    if (this.#wasSteered || !this.scene.showsSurface || !this.map.views.length) return;
    this.#standAt(this.scene.bestView());
    this.orbit.distance *= OPENING_DISTANCE;
    this.orbit.roll = 0;
    input("views").checked = false; // From here they would cover the place.
    show("standing", "");
  }

  askForScale() {
    this.#use("measure");
    show("hint", `${CLICK} two points whose distance you know.`);
  }

  /** Show a map that was rebuilt, extended or scaled. @param {Description} map With its points and views. */
  replaceMap(map) {
    this.scene.map = map;
    this.measurement.clear();
    input("view").max = String(map.views.length - 1);
    this.#overlook();
    this.#showFacts();
    this.update(map);
  }

  /** Take a newer description's content. @param {Description} description */
  update({ annotations, mayAnnotate, revision }) {
    this.scene.map = { ...this.map, annotations, mayAnnotate, revision };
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

  #showFacts() {
    const { name, origin, metric, points, views } = this.map;
    const triangles = this.scene.surface.tiles.reduce((sum, { indices }) => sum + indices.length / 3, 0);
    const shown = this.scene.showsSurface
      ? `${triangles.toLocaleString("en")} triangles`
      : `${points.length.toLocaleString("en")} points`;
    const scale = origin ? "geo-registered" : metric ? "in metres" : "arbitrary scale";
    const lack = triangles && !this.scene.showsSurface ? ". Its surface needs WebGL" : "";
    show("name", name);
    show("facts", `${shown} and ${views.length} views shown, ${scale}${lack}`);
    input("points").disabled = !this.scene.showsSurface;
    this.#redraw();
  }

  #overlook() {
    this.orbit.overlook(this.map, byId("overlay"));
    show("standing", "");
    this.#redraw();
  }

  /** @param {number} number Of a view. */
  #standAt(number) {
    const view = this.map.views[number];
    this.#wasSteered = true;
    this.orbit.standAt(view.pose, this.scene.distanceSeen(view) ?? this.orbit.size);
    input("view").valueAsNumber = number;
    show("standing", `${number + 1} of ${this.map.views.length}`);
    this.#redraw();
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
    this.layer.chosen = annotation.id;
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
    this.measurement.clear();
    this.editor.close();
    byId("screen").dataset.tool = tool;
    for (const button of byId("tools").children) button.ariaPressed = String(button.id === tool);
    show("hint", TOOLS[tool]);
  }

  /** @param {number} x @param {number} y */
  #click(x, y) {
    this.#wasSteered = true;
    const viewpoint = this.orbit.viewpoint(byId("overlay"));
    if (this.#tool === "look") {
      const view = input("views").checked ? this.scene.viewAt(viewpoint, x, y) : -1;
      if (view >= 0) this.#standAt(view);
      this.layer.chosen = "";
      return this.editor.close();
    }
    const point = this.scene.pointAt(viewpoint, x, y);
    if (!point) return toast("The map shows nothing there.");
    if (this.#tool === "label") return this.editor.add(point);
    if (this.#tool === "measure") {
      this.measurement.mark(point, () => this.map);
      return this.#redraw();
    }
    if (this.#moving) this.editor.replace(movedTo(this.#moving, point, this.map.up));
    this.#use("look");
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
      const { scene } = this;
      scene.surface.follow(this.orbit.target);
      scene.draw(viewpoint, this.orbit, { points: input("points").checked, views: input("views").checked });
      this.layer.draw(viewpoint, scene.showsSurface ? scene.surface : null);
      this.measurement.draw(this.layer.context, viewpoint);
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
