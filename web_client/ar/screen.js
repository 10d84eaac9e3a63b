import { byId, contextOf, element, formatLength, show, toast } from "../content/dom.js";
import { Editor } from "../content/editor.js";
import { ContentLayer } from "../content/layer.js";

/** @import { Annotation, Frame, Session } from "../anchorslam.js" */

const STATES = {
  searching: "Finding your place",
  tracking: "Anchored",
  coasting: "Off the map",
  lost: "Lost",
};
const HINTS = {
  searching: "Point the camera at the mapped place, and move slowly.",
  tracking: "",
  coasting: "Turn back towards the mapped place. Content may drift here.",
  lost: "Hold still, and point at something with detail.",
};
const FIGURES_EVERY_MS = 300;

/** The camera's picture and all that lies over it: the content, the state and the hints. It also takes the taps. */
export class Screen {
  #picture = contextOf(byId("picture"));
  #finder = /** @type {HTMLSelectElement} */ (byId("find"));
  /** The frame on show, in the screen's pixels. @type {Frame | null} */
  #shown = null;
  #figuresMs = -Infinity;
  #hasPlaced = false;

  /** @param {Session} session */
  constructor(session) {
    this.session = session;
    this.editor = new Editor(session, () => this.#setContent());
    this.layer = new ContentLayer((annotation) => this.#select(annotation));
    byId("overlay").onclick = (event) => this.#tap(event);
    this.#finder.onchange = () => this.#choose(this.#finder.value);
    session.on("place", ({ annotations }) => {
      this.#listLabels(annotations.filter(({ text }) => text));
      this.#setContent();
    });
  }

  /** @param {Frame} frame */
  draw(frame) {
    const { state, pose, positionSigma, trackMs } = frame;
    this.#drawPicture(frame.picture);
    this.#shown = frame.cover(byId("overlay").clientWidth, byId("overlay").clientHeight);
    this.#drawContent();
    byId("screen").dataset.state = state;
    show("state", STATES[state]);
    const invites = state === "tracking" && this.session.place?.mayAnnotate && !this.#hasPlaced;
    show("hint", this.editor.draft ? "" : invites ? "Tap a surface to place a label." : HINTS[state]);
    show("reason", this.editor.draft ? "" : frame.reason);
    this.#showFigures(frame);
    const detail = {
      state,
      pose: pose && [...pose.position, ...pose.quaternion],
      sigma: positionSigma,
      trackMs,
    };
    document.dispatchEvent(new CustomEvent("anchorslam:frame", { detail }));
  }

  /** Show no content, as there is no live picture for it to stand in. */
  clear() {
    this.#shown = null;
    this.#drawContent();
    delete byId("screen").dataset.state;
  }

  /** @param {ImageBitmap | null} picture Null under WebXR, where the browser shows the camera. */
  #drawPicture(picture) {
    byId("screen").dataset.mode = picture ? "camera" : "xr";
    if (!picture) return;
    const { canvas } = this.#picture;
    if (canvas.width !== picture.width || canvas.height !== picture.height)
      Object.assign(canvas, { width: picture.width, height: picture.height });
    this.#picture.drawImage(picture, 0, 0);
  }

  /** The uncertainty, and the place on the Earth, no faster than they can be read. @param {Frame} frame */
  #showFigures(frame) {
    if (frame.pose && performance.now() - this.#figuresMs < FIGURES_EVERY_MS) return;
    this.#figuresMs = frame.pose ? performance.now() : -Infinity;
    const metric = this.session.place?.metric ?? false;
    show("sigma", frame.pose ? `± ${formatLength(frame.positionSigma, metric, 1)}` : "");
    const place = frame.geoPose;
    show(
      "place",
      place
        ? `${place.latitudeDeg.toFixed(6)}°, ${place.longitudeDeg.toFixed(6)}° · heading ${Math.round(place.headingDeg) % 360}°`
        : "",
    );
  }

  /** @param {MouseEvent} event */
  #tap({ offsetX, offsetY }) {
    if (this.editor.draft) return this.editor.close();
    if (!this.session.place?.mayAnnotate) return toast("This link can show the content, but not change it.");
    if (!this.#shown?.pose) return toast("A label can be placed once the camera has found its place.");
    const hit = this.#shown.hitTest(offsetX - 0.5, offsetY - 0.5);
    if (!hit) return toast("No surface is known there. Tap nearer to something with detail.");
    this.#hasPlaced = true;
    this.editor.add(hit.point);
  }

  /** @param {Annotation} annotation */
  #select(annotation) {
    if (!this.session.place?.mayAnnotate)
      this.#choose(annotation.id === this.layer.chosen ? "" : annotation.id);
    else if (annotation !== this.editor.draft) this.editor.edit(annotation);
  }

  /** Lead the user to a label, or with an empty id to none. @param {string} id */
  #choose(id) {
    this.#finder.value = id;
    this.layer.chosen = id;
    this.#drawContent();
  }

  /** @param {Annotation[]} labels */
  #listLabels(labels) {
    const sorted = labels.toSorted((a, b) => a.text.localeCompare(b.text));
    const options = sorted.map(({ id, text }) => element("option", { value: id }, text));
    this.#finder.replaceChildren(element("option", { value: "" }, "Find a label"), ...options);
    this.#finder.hidden = labels.length === 0;
    this.#choose(labels.some(({ id }) => id === this.layer.chosen) ? this.layer.chosen : "");
  }

  #setContent() {
    this.layer.set(this.editor.preview(this.session.place?.annotations ?? []));
    this.#drawContent();
  }

  #drawContent() {
    const frame = this.#shown;
    this.layer.draw(frame?.pose ? { pose: frame.pose, camera: frame.camera } : null, this.session.surface);
  }
}
