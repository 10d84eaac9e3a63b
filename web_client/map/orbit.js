import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import {
  add,
  centroid,
  cross,
  IDENTITY,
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

const FOCAL = 0.8; // In lengths of the window's longer side.
const RADIANS_PER_PX = 0.006;
const LEVELLING_PX = 150; // A view's own roll fades over a drag of about this length.
const STEEPEST = 1.55; // The largest pitch, in radians: just short of straight down.

/** A camera that circles a target, and keeps the map's up pointing up. */
export class Orbit {
  target = [0, 0, 0];
  distance = 1;
  heading = 0;
  pitch = 0;
  roll = 0;
  /** The radius of most of the map. */
  size = 1;
  level = IDENTITY;

  /** Look at most of the map from above, the way that its views looked. @param {Description} map @param {HTMLElement} element */
  overlook({ points, views, up }, { clientWidth, clientHeight }) {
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
    const aspect = Math.max(clientWidth, clientHeight) / Math.min(clientWidth, clientHeight) || 1;
    this.distance = 2.15 * aspect * this.size;
    const [east, north] = rotate(
      this.level,
      centroid(views.map(({ pose }) => rotate(pose.rotation, [0, 0, 1]))),
    );
    this.heading = Math.atan2(east, north);
    this.pitch = -0.6;
    this.roll = 0;
  }

  /** Take a camera's place, and circle what lies so far in front of it. @param {Pose} pose @param {number} distance */
  standAt(pose, distance) {
    const [east, north, up] = rotate(this.level, rotate(pose.rotation, [0, 0, 1]));
    this.target = pose.apply([0, 0, distance]);
    this.distance = distance;
    this.heading = Math.atan2(east, north);
    this.pitch = Math.atan2(up, Math.hypot(east, north));
    this.roll = 0;
    const [x, y] = unrotate(this.pose.rotation, rotate(pose.rotation, [1, 0, 0]));
    this.roll = Math.atan2(y, x);
  }

  /** worldFromCamera. */
  get pose() {
    const [sine, cosine, flat] = [Math.sin(this.heading), Math.cos(this.heading), Math.cos(this.pitch)];
    const forward = unrotate(this.level, [sine * flat, cosine * flat, Math.sin(this.pitch)]);
    const right = unrotate(this.level, [cosine, -sine, 0]);
    return new Pose(
      transpose([...right, ...cross(forward, right), ...forward]),
      add(this.target, forward, -this.distance),
    ).turned([0, 0, this.roll]);
  }

  /** @param {HTMLElement} element */
  viewpoint({ clientWidth: width, clientHeight: height }) {
    return { pose: this.pose, camera: Camera.centred({ width, height }, FOCAL) };
  }

  /** @param {number} dx @param {number} dy In pixels. */
  turn(dx, dy) {
    this.roll *= Math.exp(-Math.hypot(dx, dy) / LEVELLING_PX);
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
