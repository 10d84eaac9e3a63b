// From WebXR's conventions, which are OpenGL's, to ours.

import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";

/** localFromCamera, of a view's column-major matrix. That camera looks along -z, with y up. @param {ArrayLike<number>} m */
export const poseOfView = (m) =>
  new Pose([m[0], -m[4], -m[8], m[1], -m[5], -m[9], m[2], -m[6], -m[10]], [m[12], m[13], m[14]]);

/** The camera of a picture that fills a view with this projection. @param {ArrayLike<number>} p @param {{width: number, height: number}} size */
export function cameraOfView(p, { width, height }) {
  const [cx, cy] = [(width * (1 - p[8])) / 2 - 0.5, (height * (1 + p[9])) / 2 - 0.5];
  return new Camera({ width, height, fx: (width * p[0]) / 2, fy: (height * p[5]) / 2, cx, cy });
}
