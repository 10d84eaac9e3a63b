// Between our conventions and OpenGL's, which are also WebGL's and WebXR's. There, matrices are stored column by
// column, and a camera looks along -z, with y up.

import { Camera } from "./camera.js";
import { Pose } from "./pose.js";

/** @import { Intrinsics } from "./camera.js" */

/** worldFromCamera, of OpenGL's camera matrix. @param {ArrayLike<number>} m */
export const poseOfMatrix = (m) =>
  new Pose([m[0], -m[4], -m[8], m[1], -m[5], -m[9], m[2], -m[6], -m[10]], [m[12], m[13], m[14]]);

/** The inverse of `poseOfMatrix`. @param {{rotation: number[], position: number[]}} worldFromCamera */
export function matrixOfPose({ rotation: r, position }) {
  return [r[0], r[3], r[6], 0, -r[1], -r[4], -r[7], 0, -r[2], -r[5], -r[8], 0, ...position, 1];
}

/** The camera of a picture that fills a view with this projection. @param {ArrayLike<number>} p @param {{width: number, height: number}} size */
export function cameraOfProjection(p, { width, height }) {
  const [cx, cy] = [(width * (1 - p[8])) / 2 - 0.5, (height * (1 + p[9])) / 2 - 0.5];
  return new Camera({ width, height, fx: (width * p[0]) / 2, fy: (height * p[5]) / 2, cx, cy });
}

/** The inverse of `cameraOfProjection`. `far` may be infinite. @param {Intrinsics} camera @param {number} near @param {number} far */
export function projectionOfCamera({ width, height, fx, fy, cx, cy }, near, far) {
  const gain = 1 / (near / far - 1);
  // biome-ignore format: a matrix
  return [
    (2 * fx) / width, 0, 0, 0,
    0, (2 * fy) / height, 0, 0,
    1 - (2 * cx + 1) / width, (2 * cy + 1) / height - 1, (1 + near / far) * gain, -1,
    0, 0, 2 * near * gain, 0,
  ];
}
