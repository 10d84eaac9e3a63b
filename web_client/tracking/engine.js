// What the page needs of a way of tracking. camera_engine.js and odometry_engine.js are the two that there are.

import { RADIANS } from "../geometry/vectors.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Pose } from "../geometry/pose.js" */
/** @import { Vector } from "../geometry/vectors.js" */

/**
 * What is known about one frame.
 * @typedef {object} Estimate
 * @property {"searching" | "tracking" | "coasting" | "lost"} state Coasting is tracking that the map does not confirm.
 * @property {Camera} camera
 * @property {Pose | null} pose worldFromCamera.
 * @property {number} sigma Of the position, in the map's unit.
 * @property {number} orientationSigmaDeg
 * @property {string} reason What the user could do for a better pose, if the engine knows.
 * @property {Vector[]} points Points in view whose places in the world are known.
 */

/**
 * A frame for the server to localize.
 * @typedef {object} Keyframe
 * @property {Camera} camera
 * @property {Pose} localFromCamera
 * @property {number} localMapId
 * @property {Similarity | null} worldFromLocal
 * @property {boolean} metric
 * @property {boolean} estimateFocal
 */

/** @typedef {{pose: Pose, scale: number}} Similarity A point is scaled first, and then moved by the pose. */

/** The estimate for a frame without a pose. @param {"searching" | "lost"} state @param {Camera} camera @returns {Estimate} */
export function noPose(state, camera, reason = "") {
  return { state, camera, pose: null, sigma: Infinity, orientationSigmaDeg: Infinity, reason, points: [] };
}

/**
 * The orientation's sigma: that of the last fix, and the turn that goes with the position's error since. A camera
 * that is held to a scene errs by moving round it.
 * @param {number} fixSigmaDeg @param {number} sigma @param {number} depth
 */
export const orientationSigmaDeg = (fixSigmaDeg, sigma, depth) =>
  Math.hypot(fixSigmaDeg, Math.atan(sigma / depth) / RADIANS);
