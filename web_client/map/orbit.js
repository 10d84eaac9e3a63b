import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import {
  add,
  centroid,
  cross,
  levelFromWorld,
  norm,
  quantile,
  rotate,
  subtract,
  transpose,
  unrotate,
} from "../geometry/vectors.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Description } from "../link/messages.js" */

const FOCAL = 0.85; // In lengths of the window's longer side.
const RADIANS_PER_PX = 0.006;
const STEEPEST = 1.55; // The largest pitch, in radians: just short of straight down.

/** A camera that circles a target, and keeps the map's up pointing up. */
export class Orbit {
  /** It starts with most of the map in sight, looking the way that the map's views did. @param {Description} map */
  constructor({ points, views, up }) {
    const all = [...points, ...views.map(({ pose }) => pose.position)];
    const range = (/** @type {number} */ axis) => all.map((point) => point[axis]);
    this.level = levelFromWorld(up);
    this.target = [0, 1, 2].map(
      (axis) => (quantile(range(axis), 0.05) + quantile(range(axis), 0.95)) / 2 || 0,
    );
    this.size =
      quantile(
        all.map((point) => norm(subtract(point, this.target))),
        0.9,
      ) || 1;
    this.distance = 2.6 * this.size;
    const [east, north] = rotate(
      this.level,
      centroid(views.map(({ pose }) => rotate(pose.rotation, [0, 0, 1]))),
    );
    this.heading = Math.atan2(east, north);
    this.pitch = -0.5;
  }

  /** worldFromCamera. */
  get pose() {
    const [sine, cosine, flat] = [Math.sin(this.heading), Math.cos(this.heading), Math.cos(this.pitch)];
    const forward = unrotate(this.level, [sine * flat, cosine * flat, Math.sin(this.pitch)]);
    const right = unrotate(this.level, [cosine, -sine, 0]);
    return new Pose(
      transpose([...right, ...cross(forward, right), ...forward]),
      add(this.target, forward, -this.distance),
    );
  }

  /** @param {HTMLElement} element */
  viewpoint({ clientWidth: width, clientHeight: height }) {
    return { pose: this.pose, camera: Camera.centred({ width, height }, FOCAL) };
  }

  /** @param {number} dx @param {number} dy In pixels. */
  turn(dx, dy) {
    this.heading += RADIANS_PER_PX * dx;
    this.pitch = Math.max(-STEEPEST, Math.min(STEEPEST, this.pitch - RADIANS_PER_PX * dy));
  }

  /** @param {number} dx @param {number} dy At depth 1. */
  pan(dx, dy) {
    this.target = add(this.target, rotate(this.pose.rotation, [dx, dy, 0]), -this.distance);
  }

  /** Move nearer or further, so that what is on the ray stays there. @param {number} factor @param {Vector} ray */
  zoom(factor, ray) {
    const allowed =
      Math.min(Math.max(factor * this.distance, 0.005 * this.size), 20 * this.size) / this.distance;
    this.pan((allowed - 1) * ray[0], (allowed - 1) * ray[1]);
    this.distance *= allowed;
  }
}
