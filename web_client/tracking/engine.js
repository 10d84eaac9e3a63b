// What the page needs of a way of tracking. camera_engine.js and odometry_engine.js are the two that there are.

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

export {};
