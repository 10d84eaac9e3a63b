import { Pose } from "../geometry/pose.js";
import { detectCorners } from "./corners.js";
import { Landmark } from "./landmark.js";
import { MIN_TRACKS, Tracker } from "./tracker.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Frame } from "./frame.js" */

const FRAMES = 10;

/**
 * Tracks the first frames as if all points lay at depth 1, and throws the poses away. The JavaScript engine compiles the
 * tracker meanwhile, which would otherwise freeze the picture just as the first answer comes.
 */
export class WarmUp {
  /** @type {Tracker | null} */
  #tracker = null;
  #left = FRAMES;

  /** @param {Frame} frame @param {Camera} camera */
  track(frame, camera) {
    if (this.#left-- <= 0) this.#tracker = null;
    else if (this.#tracker) this.#tracker.track(frame, camera);
    else {
      const view = { frame, camera, pose: new Pose() };
      const corners = detectCorners(frame, []).slice(0, 80);
      const anchors = corners.map(({ x, y }) => Landmark.anchor(view, { x, y }, camera.ray(x, y)));
      if (anchors.length >= MIN_TRACKS) this.#tracker = new Tracker(view, anchors);
    }
  }
}
