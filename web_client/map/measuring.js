import { byId, formatLength, show, toast } from "../content/dom.js";
import { trace } from "../content/shapes.js";
import { norm, subtract } from "../geometry/vectors.js";
import { asApiError, call } from "../link/api.js";

/** @import { Viewpoint } from "../content/shapes.js" */
/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Description } from "../link/messages.js" */

const SCALE_TIMEOUT_S = 120;

/** Two marked points and their distance. Whoever may scan can type the true one, to give the map its scale. */
export class Measurement {
  /** @type {Vector[]} */
  #marks = [];
  #mayScale = false;
  #form = byId("scale");

  /** @param {Server} server */
  constructor(server) {
    this.server = server;
    call(server, "rights").then(
      ({ scan }) => {
        this.#mayScale = Boolean(scan);
      },
      () => {}, // The page says already what is wrong with the server or the token.
    );
  }

  clear() {
    this.#marks = [];
    this.#form.hidden = true;
  }

  /** Mark the second point, or the first of a new pair. @param {Vector} point @param {() => Description} map As it is at the time. */
  mark(point, map) {
    const [from, to] = this.#marks.length === 1 ? [...this.#marks, point] : [point];
    this.#marks = to ? [from, to] : [from];
    const distance = to && formatLength(norm(subtract(to, from)), map().metric, 3);
    show("hint", to ? `Distance: ${distance}` : "Now the second point.");
    this.#form.hidden = !(to && this.#mayScale && !map().origin);
    this.#form.onsubmit = (event) => {
      event.preventDefault();
      this.#scale(map().revision);
    };
  }

  /** @param {CanvasRenderingContext2D} context @param {Viewpoint} viewpoint */
  draw(context, { camera, pose }) {
    const ends = this.#marks.map((mark) => pose.applyInverse(mark));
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

  /** @param {string} revision Of the map that the marks are in. */
  async #scale(revision) {
    const field = /** @type {HTMLInputElement} */ (byId("metres"));
    const metres = Number(field.value.replace(",", "."));
    if (!(metres > 0 && metres < Infinity)) return toast("Type the distance in metres, such as 1.25.");
    this.#form.inert = true;
    show("hint", "Scaling the map…");
    try {
      await call(
        this.server,
        "scale",
        { points: this.#marks, metres, revision },
        { timeoutS: SCALE_TIMEOUT_S },
      );
      field.value = "";
      this.clear();
      show("hint", "The map is in metres now. Measure something else to check it.");
    } catch (error) {
      show("hint", `The map is as it was: ${asApiError(error).message}.`);
    }
    this.#form.inert = false;
  }
}
