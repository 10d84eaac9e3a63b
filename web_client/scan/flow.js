// What the pictures say of the camera's motion: how far they move, and whether that shows any depth.

import { Camera } from "../geometry/camera.js";
import {
  add,
  cross,
  dot,
  IDENTITY,
  multiply,
  norm,
  quantile,
  rotate,
  rotationExp,
  scale,
  subtract,
  unit,
} from "../geometry/vectors.js";
import { detectCorners } from "../tracking/corners.js";
import { findPatch, wholeShift } from "../tracking/patches.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Frame } from "../tracking/frame.js" */
/** @import { Pixel } from "../tracking/patches.js" */
/** @typedef {{first: Pixel, last: Pixel}} Track */

const TRACKS = 70; // More measure parallax better, and cost the phone a millisecond for each thirty.
const MIN_TRACKS = 12;
const MIN_SCORE = 0.8; // The correlation of a patch that counts as found.
const TOP_LEVEL = 3; // Of the search. It reaches 40 pixels of a picture of 320 by 240.
const STRETCH = 0.15; // The motion, in diagonals, over which parallax is measured. Less is sooner and noisier.
const FOCALS = [0.6, 0.7, 0.8, 0.95, 1.15]; // In longer sides. One of these is within 10% of any main lens.
const UNWARPED = [1, 0, 0, 1];

/**
 * @typedef {object} Flow
 * @property {number | null} step The motion since the frame before, in diagonals. Null if it could not be followed.
 * @property {boolean} blank Whether the picture has too few corners to follow.
 * @property {number | null} parallax At the end of a stretch, the share of its motion that no turn explains.
 */

/** Follows corners from frame to frame, in stretches that each start with new ones. */
export class FlowMeter {
  /** @type {Frame | null} */
  #previous = null;
  /** @type {Track[]} */
  #tracks = [];
  #started = 0;

  /** @param {Frame} frame @returns {Flow} */
  measure(frame) {
    const previous = this.#previous;
    const before = this.#tracks.map((track) => track.last);
    const found = previous?.width === frame.width ? findAll(previous, before, frame) : [];
    const steps = found.flatMap((pixel, row) => (pixel ? [distance(pixel, before[row])] : []));
    this.#previous = frame;
    this.#tracks = this.#tracks.flatMap(({ first }, row) =>
      found[row] ? [{ first, last: found[row] }] : [],
    );
    const diagonal = Math.hypot(frame.width, frame.height);
    if (steps.length < Math.max(MIN_TRACKS, before.length / 4))
      return { step: null, blank: this.#restart(frame) < 2 * MIN_TRACKS, parallax: null };
    const moved = quantile(this.#tracks.map(({ first, last }) => distance(first, last)));
    const parallax = moved > STRETCH * diagonal ? leftByTurning(this.#tracks, frame) / moved : null;
    if (parallax !== null || this.#tracks.length < this.#started / 3) this.#restart(frame);
    return { step: quantile(steps, 0.7) / diagonal, blank: false, parallax };
  }

  /** @param {Frame} frame */
  #restart(frame) {
    this.#tracks = spreadCorners(frame).map((pixel) => ({ first: pixel, last: pixel }));
    this.#started = this.#tracks.length;
    return this.#started;
  }
}

/** The share of one frame's corners that another shows nearby. @param {Frame} from @param {Frame} to */
export function sharedCorners(from, to) {
  const corners = from.width === to.width ? spreadCorners(from) : [];
  return findAll(from, corners, to).filter(Boolean).length / Math.max(corners.length, 2 * MIN_TRACKS);
}

/** Weak corners too, as the strong ones often lie on one object. @param {Frame} frame */
function spreadCorners(frame) {
  const corners = detectCorners(frame, []);
  const stride = Math.ceil(corners.length / TRACKS);
  return corners.filter((_, row) => row % stride === 0);
}

/** @param {Frame} from @param {Pixel[]} pixels @param {Frame} to @returns {(Pixel | null)[]} */
function findAll(from, pixels, to) {
  const shift = wholeShift(from, to);
  return pixels.map((pixel) => {
    const guess = { x: pixel.x + shift.x, y: pixel.y + shift.y };
    const match = findPatch({ frame: from, pixel, warp: UNWARPED }, to, guess, TOP_LEVEL, 0);
    return match.score > MIN_SCORE ? match : null;
  });
}

/**
 * The median distance in pixels by which the best pure rotation misses the tracks, under the best focal length.
 * @param {Track[]} tracks @param {{width: number, height: number}} size
 */
export function leftByTurning(tracks, size) {
  const misses = FOCALS.map((focal) => {
    const camera = Camera.centred(size, focal);
    const from = tracks.map(({ first }) => unit(camera.ray(first.x, first.y)));
    const to = tracks.map(({ last }) => unit(camera.ray(last.x, last.y)));
    return camera.fx * quantile(missesOfRotation(from, to));
  });
  return Math.min(...misses);
}

/** Fit a rotation by Gauss-Newton with Cauchy weights, and give each ray's error. @param {Vector[]} from @param {Vector[]} to */
function missesOfRotation(from, to) {
  let rotation = IDENTITY;
  let misses = from.map(() => 1);
  for (let round = 0; round < 5; round++) {
    const typical = quantile(misses) + 1e-9;
    let normal = [0, 1, 2].map(() => [0, 0, 0]);
    let gradient = [0, 0, 0];
    for (const [row, ray] of from.map((each) => rotate(rotation, each)).entries()) {
      const weight = 1 / (1 + (misses[row] / (2 * typical)) ** 2);
      normal = normal.map((sum, k) => add(sum, add(IDENTITY.slice(3 * k, 3 * k + 3), ray, -ray[k]), weight));
      gradient = add(gradient, cross(ray, to[row]), weight);
    }
    rotation = multiply(rotationExp(solve(normal, gradient)), rotation);
    misses = from.map((ray, row) => norm(subtract(rotate(rotation, ray), to[row])));
  }
  return misses;
}

/** By Cramer's rule, for a symmetric matrix. @param {Vector[]} matrix @param {Vector} values */
function solve([a, b, c], values) {
  const minors = [cross(b, c), cross(c, a), cross(a, b)];
  return scale(
    minors.map((minor) => dot(minor, values)),
    1 / dot(a, minors[0]),
  );
}

/** @param {Pixel} a @param {Pixel} b */
const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
