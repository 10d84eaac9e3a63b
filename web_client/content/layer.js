import { byId, contextOf } from "./dom.js";
import { Labels } from "./labels.js";
import { drawShapes } from "./shapes.js";
import { Solids } from "./solids.js";

/** @import { Annotation, Surface } from "../anchorslam.js" */
/** @import { Viewpoint } from "./shapes.js" */

/** The content over a picture: shapes on a canvas, and labels as elements that hold only text. */
export class ContentLayer {
  context = contextOf(byId("overlay"));
  /** The id of a label that is kept readable, and that an arrow points to while it is out of view. */
  chosen = "";
  #labels;
  /** @type {Annotation[]} */
  #shapes = [];
  /** Made when first needed. Null if there is no WebGL. @type {Solids | null | undefined} */
  #solids;

  /** @param {(annotation: Annotation) => void} onSelect */
  constructor(onSelect) {
    this.#labels = new Labels(byId("labels"), onSelect);
  }

  /** @param {Annotation[]} annotations */
  set(annotations) {
    this.#shapes = annotations.filter(({ kind }) => kind !== "label");
    this.#labels.set(annotations.filter(({ kind, text }) => text || kind === "label"));
  }

  /**
   * Clear the layer, and draw the content as it is seen from here.
   * @param {Viewpoint | null} viewpoint @param {Surface | null} surface It hides what is behind it.
   */
  draw(viewpoint, surface = null) {
    const { canvas } = this.context;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    const density = Math.min(devicePixelRatio, 2);
    const size = { width: Math.round(width * density), height: Math.round(height * density) };
    if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
    this.context.setTransform(density, 0, 0, density, density / 2, density / 2);
    this.context.clearRect(-1, -1, width + 2, height + 2);
    if (viewpoint && this.#shapes.length && width && height) this.#drawShapes(viewpoint, surface);
    this.#labels.place(viewpoint, surface, this.chosen);
  }

  /** Hiding takes a depth buffer, and so WebGL. Without one the shapes are drawn whole. @param {Viewpoint} viewpoint @param {Surface | null} surface */
  #drawShapes(viewpoint, surface) {
    if (surface?.tiles.length && (this.#solids === undefined || this.#solids?.gl.isContextLost()))
      this.#solids = Solids.create();
    if (!surface?.tiles.length || !this.#solids) return drawShapes(this.context, this.#shapes, viewpoint);
    const drawn = this.#solids.draw(this.#shapes, surface, viewpoint, this.context.canvas);
    this.context.drawImage(drawn, -0.5, -0.5, viewpoint.camera.width, viewpoint.camera.height);
  }
}
