import { Pose } from "../geometry/pose.js";
import { multiply, transpose } from "../geometry/vectors.js";
import { wholeShift } from "./patches.js";

/** @import { Frame } from "./frame.js" */
/** @import { View } from "./landmark.js" */

const MAX_EXTRAPOLATION_S = 0.15; // A hand keeps its velocity for about this long.

/**
 * Guesses at a frame's pose from the last two tracked views, the likeliest first: by the gyroscope, at constant
 * velocity, and by the shift of the whole picture. If the picture has turned on its side, so has the camera.
 * @param {View | null} before @param {View} last @param {Frame} frame
 * @returns {Generator<Pose>}
 */
export function* predictions(before, last, frame) {
  const aheadS = frame.timeS - last.frame.timeS;
  const steady =
    before && aheadS < 2 * MAX_EXTRAPOLATION_S && isLandscape(before.frame) === isLandscape(last.frame);
  const share = steady
    ? Math.min(aheadS, MAX_EXTRAPOLATION_S) / Math.max(last.frame.timeS - before.frame.timeS, 0.01)
    : 0;
  const step = (before ?? last).pose.inverse().compose(last.pose).partly(share);
  if (last.frame.attitude && frame.attitude) {
    yield last.pose.compose(
      new Pose(multiply(transpose(last.frame.attitude), frame.attitude), step.position),
    );
  }
  const extrapolated = last.pose.compose(step);
  if (isLandscape(frame) !== isLandscape(last.frame)) {
    yield* [1, -1].map((way) => extrapolated.turned([0, 0, (way * Math.PI) / 2]));
    return;
  }
  yield extrapolated;
  if (frame.width === last.frame.width && frame.height === last.frame.height) {
    const { x, y } = wholeShift(last.frame, frame);
    yield last.pose.turned([Math.atan(y / last.camera.fy), -Math.atan(x / last.camera.fx), 0]);
  }
}

/** @param {Frame} frame */
const isLandscape = (frame) => frame.width > frame.height;
