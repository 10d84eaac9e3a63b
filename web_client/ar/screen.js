import { byId, formatLength, show, toast } from "../content/dom.js";
import { Editor } from "../content/editor.js";
import { ContentLayer } from "../content/layer.js";
import { Camera } from "../geometry/camera.js";
import { geoPose } from "../geometry/geodesy.js";
import { surfaceAt } from "../geometry/surface.js";
import { toQuaternion } from "../geometry/vectors.js";
import { explain } from "../link/address.js";

/** @import { Viewpoint } from "../content/shapes.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Description } from "../link/messages.js" */
/** @import { LinkState } from "../link/uplink.js" */
/** @import { Estimate } from "../tracking/engine.js" */

/** @typedef {{estimate: Estimate, link: LinkState, trackMs: number}} Report What a source says of each frame. */
/** @typedef {{onFrame: (report: Report) => void, onStop: (why: "interrupted" | "ended" | "crashed") => void}} Listener */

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
const TAP_REACH = 0.16; // Points within this angle of a tap, in radians, give its surface.
const FIGURES_EVERY_MS = 300;

/** All that lies over the camera's picture: the content, the state and the hints. It also takes the taps. */
export class Screen {
  /** @type {Description | null} */
  description = null;
  /** @type {{viewpoint: Viewpoint, estimate: Estimate} | null} */
  #shown = null;
  #figuresMs = -Infinity;
  #hasPlaced = false;

  /** @param {Server} server */
  constructor(server) {
    this.editor = new Editor(server, () => this.#setContent());
    this.layer = new ContentLayer((annotation) => {
      if (this.description?.mayAnnotate && annotation !== this.editor.draft) this.editor.edit(annotation);
    });
    byId("overlay").onclick = (event) => this.#tap(event);
  }

  /** @param {Description} description */
  describe(description) {
    this.description = description;
    this.#setContent();
  }

  /** @param {Report} report */
  draw({ estimate, link, trackMs }) {
    const { state, pose, sigma } = estimate;
    this.#shown = pose && {
      viewpoint: { pose, camera: covering(estimate.camera, byId("overlay")) },
      estimate,
    };
    this.layer.draw(this.#shown?.viewpoint ?? null);
    byId("screen").dataset.state = state;
    show("state", STATES[state]);
    show("problem", link.status === null ? "" : explain(link));
    const invites = state === "tracking" && this.description?.mayAnnotate && !this.#hasPlaced;
    show("hint", this.editor.draft ? "" : invites ? "Tap a surface to place a label." : HINTS[state]);
    show("reason", pose || this.editor.draft ? "" : link.reason);
    this.#showFigures(estimate);
    const detail = {
      state,
      pose: pose && [...pose.position, ...toQuaternion(pose.rotation)],
      sigma,
      trackMs,
    };
    document.dispatchEvent(new CustomEvent("anchorslam:frame", { detail }));
  }

  /** Show no content, as there is no live picture for it to stand in. */
  clear() {
    this.#shown = null;
    this.layer.draw(null);
    delete byId("screen").dataset.state;
  }

  /** The uncertainty, and the place on the Earth, no faster than they can be read. @param {Estimate} estimate */
  #showFigures({ pose, sigma }) {
    if (pose && performance.now() - this.#figuresMs < FIGURES_EVERY_MS) return;
    this.#figuresMs = pose ? performance.now() : -Infinity;
    const { metric = false, origin = null } = this.description ?? {};
    show("sigma", pose ? `± ${formatLength(sigma, metric, 1)}` : "");
    const place = pose && origin && geoPose(origin, pose);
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
    if (!this.description?.mayAnnotate) return toast("This link can show the content, but not change it.");
    if (!this.#shown) return toast("A label can be placed once the camera has found its place.");
    const { viewpoint, estimate } = this.#shown;
    const point = surfaceAt(
      estimate.points,
      viewpoint.pose,
      viewpoint.camera.ray(offsetX - 0.5, offsetY - 0.5),
      TAP_REACH,
    );
    if (!point) return toast("No surface is known there. Tap nearer to something with detail.");
    this.#hasPlaced = true;
    this.editor.add(point);
  }

  #setContent() {
    this.layer.set(this.editor.preview(this.description?.annotations ?? []));
    this.layer.draw(this.#shown?.viewpoint ?? null);
  }
}

/** The camera in an element's pixels, where its picture is shown with `object-fit: cover`. @param {Camera} camera @param {HTMLElement} element */
function covering(camera, { clientWidth: width, clientHeight: height }) {
  const zoom = Math.max(width / camera.width, height / camera.height);
  const whole = camera.resized({ width: zoom * camera.width, height: zoom * camera.height });
  return new Camera({
    ...whole,
    width,
    height,
    cx: whole.cx - (whole.width - width) / 2,
    cy: whole.cy - (whole.height - height) / 2,
  });
}
