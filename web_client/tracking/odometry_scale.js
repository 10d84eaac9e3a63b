import { dot, norm, rotate, subtract, unrotate } from "../geometry/vectors.js";

/** @import { Pose } from "../geometry/pose.js" */

/** @typedef {{world: Pose, local: Pose, sigma: number, depth: number}} Sample One keyframe's fix and odometry. Lengths are the map's. */

const TYPICAL_DEPTH_M = 2.5; // Of what a phone looks at. It gives a first guess of the scale,
const GUESS_SIGMA = 1; // which is off by about this share.
const FIX_SIGMA = 0.005; // Of the depth: what blur and a rolling shutter add to a fix's own sigma.
const ODOMETRY_SIGMA = 0.02; // Of a step.

/**
 * Map units to the odometry's metre, for a map with no scale. The first fix gives a guess from the scene's depth.
 * Each later one measures it, by its step from the first, and the most precise measurement is kept.
 */
export class OdometryScale {
  /** @type {Sample | null} */
  #first = null;
  value = 1;
  /** As a share of the value. */
  sigma = Infinity;

  /** Take the server's fit to its window of keyframes, which it gives only when that is precise. @param {number} value */
  adopt(value) {
    this.value = value;
    this.sigma = ODOMETRY_SIGMA;
  }

  /** @param {Sample} sample @param {boolean} jumped Whether this fix does not go with those before. */
  add(sample, jumped) {
    if (this.sigma === Infinity) {
      this.value = sample.depth / TYPICAL_DEPTH_M;
      this.sigma = GUESS_SIGMA;
    }
    if (jumped || !this.#first) this.#first = sample;
    const first = this.#first;
    const step = subtract(sample.world.position, first.world.position);
    const localStep = subtract(sample.local.position, first.local.position);
    const turnedStep = rotate(sample.world.rotation, unrotate(sample.local.rotation, localStep));
    const value = dot(step, turnedStep) / dot(turnedStep, turnedStep);
    const noise = Math.hypot(first.sigma, sample.sigma, FIX_SIGMA * sample.depth);
    const sigma = Math.hypot(noise / (value * norm(localStep)), ODOMETRY_SIGMA);
    // A step that does not stand well clear of the noise would be chosen for being too long.
    if (!(value > 0 && sigma < Math.min(this.sigma, GUESS_SIGMA / 4))) return;
    this.value = value;
    this.sigma = sigma;
  }
}
