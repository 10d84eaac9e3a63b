import { add, rotate, scale, subtract, unrotate } from "../geometry/vectors.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Pose } from "../geometry/pose.js" */
/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Frame } from "./frame.js" */
/** @import { Patch, Pixel } from "./patches.js" */

/** @typedef {{frame: Frame, camera: Camera, pose: Pose}} View A frame, and its worldFromCamera. */

// Sigmas as shares of the inverse depth: of a new point, of one whose depth counts as known, and of an anchor.
const GUESSED_SIGMA = 0.6;
const KNOWN_SIGMA = 0.04;
const ANCHOR_SIGMA = 0.003;
const TRIANGULATION_SIGMA_PX = 1; // Of a track and the two poses together.

/**
 * A point in the world, kept as a direction and an inverse depth from the view that hosts its patch.
 * An anchor is a point of the server's map. The others are the tracker's own, and learn their depths.
 */
export class Landmark {
  /**
   * @param {View} host @param {Pixel} pixel @param {Vector} ray In the host's axes, at depth 1.
   * @param {number} inverseDepth @param {boolean} isAnchor
   */
  constructor(host, pixel, ray, inverseDepth, isAnchor) {
    this.host = host;
    this.pixel = pixel;
    this.direction = rotate(host.pose.rotation, ray);
    this.inverseDepth = inverseDepth;
    this.variance = ((isAnchor ? ANCHOR_SIGMA : GUESSED_SIGMA) * inverseDepth) ** 2;
    this.isAnchor = isAnchor;
    this.misses = 0;
    this.searchAfterS = 0;
    this.seenS = host.frame.timeS;
  }

  /** @param {View} host @param {Pixel} pixel @param {Vector} point In the world. */
  static anchor(host, pixel, point) {
    const inHost = host.pose.applyInverse(point);
    return new Landmark(host, pixel, scale(inHost, 1 / inHost[2]), 1 / inHost[2], true);
  }

  get hasDepth() {
    return this.variance < (KNOWN_SIGMA * this.inverseDepth) ** 2;
  }

  get point() {
    return add(this.host.pose.position, this.direction, 1 / this.inverseDepth);
  }

  /** The point in a camera's axes, times its inverse depth. That stays finite for far points. @param {Pose} pose */
  scaledIn(pose) {
    return unrotate(
      pose.rotation,
      add(this.direction, subtract(this.host.pose.position, pose.position), this.inverseDepth),
    );
  }

  /** Where a view should see it, or null if that is behind the view or much nearer than the host. @param {View} view */
  pixelIn({ camera, pose }) {
    const scaled = this.scaledIn(pose);
    return scaled[2] > 0.2 ? camera.project(scaled) : null;
  }

  /** How its pixel in a view moves with its inverse depth: along the epipolar line. @param {View} view */
  epipolarSlope({ camera, pose }) {
    return pixelSlope(camera, this.scaledIn(pose), pose.applyInverse(this.host.pose.position));
  }

  /** The host's patch, warped as a view should see it if the surface faces the host. @param {View} view @returns {Patch} */
  patchFor({ camera, pose }) {
    const {
      frame,
      camera: own,
      pose: { rotation: r },
    } = this.host;
    const scaled = this.scaledIn(pose);
    const right = pixelSlope(camera, scaled, unrotate(pose.rotation, [r[0], r[3], r[6]]));
    const down = pixelSlope(camera, scaled, unrotate(pose.rotation, [r[1], r[4], r[7]]));
    const k = own.fx / (right.x * down.y - down.x * right.y);
    return { frame, pixel: this.pixel, warp: [k * down.y, -k * down.x, -k * right.y, k * right.x] };
  }

  /**
   * Triangulate: a Kalman update of the inverse depth from one more view. The errors of consecutive views
   * are correlated, so a view is used only if it adds at least half as much information as there is already.
   * @param {View} view @param {Pixel} seen
   */
  refineDepth(view, seen) {
    const slope = this.epipolarSlope(view);
    const expected = this.pixelIn(view);
    const information = (slope.x ** 2 + slope.y ** 2) / TRIANGULATION_SIGMA_PX ** 2;
    if (this.isAnchor || !expected || information * this.variance < 0.5) return;
    this.variance = 1 / (1 / this.variance + information);
    const pull =
      (slope.x * (seen.x - expected.x) + slope.y * (seen.y - expected.y)) / TRIANGULATION_SIGMA_PX ** 2;
    this.inverseDepth = Math.max(this.inverseDepth + this.variance * pull, 0.1 * this.inverseDepth);
  }
}

/** How a point's pixel moves as the point moves along a direction. @param {Camera} camera @param {Vector} point @param {Vector} along */
function pixelSlope(camera, point, along) {
  const near = 1 / point[2];
  return {
    x: camera.fx * near * (along[0] - point[0] * near * along[2]),
    y: camera.fy * near * (along[1] - point[1] * near * along[2]),
  };
}
