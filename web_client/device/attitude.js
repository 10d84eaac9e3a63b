import { multiply, RADIANS, rotationExp, rotationLog, scale, transpose } from "../geometry/vectors.js";

/** @import { Rotation } from "../geometry/vectors.js" */

const SCREEN_FROM_CAMERA = [1, 0, 0, 0, -1, 0, 0, 0, -1];
const KEPT = 30; // Readings: half a second of them.
const STALE_S = 0.5; // A reading further than this from a frame says nothing of it.

/**
 * How far the picture is turned from the sensors' axes, anticlockwise. `window.orientation` is deprecated, and yet
 * the one to trust: `screen.orientation.angle` is 90 on an upright iPad, and has landscapes swapped in Safari 16.4.
 */
export function screenAngleDeg() {
  return ((globalThis.orientation ?? screen.orientation?.angle ?? 0) + 360) % 360;
}

/**
 * The rotation from the rear camera's axes to east, north and up, by a DeviceOrientation event's Z-X'-Y'' angles.
 * @param {{alpha: number, beta: number, gamma: number}} angles
 * @param {number} screenDeg The screen's orientation, with which the browser turns the picture.
 */
export function cameraAttitude({ alpha, beta, gamma }, screenDeg) {
  const turns = [
    [0, 0, alpha],
    [beta, 0, 0],
    [0, gamma, 0],
    [0, 0, -screenDeg],
  ];
  return [...turns.map((turn) => rotationExp(scale(turn, RADIANS))), SCREEN_FROM_CAMERA].reduce(multiply);
}

/** The heading of the optical axis, unless it is too steep to have one. @param {Rotation} attitude */
export function headingDeg(attitude) {
  return Math.abs(attitude[8]) < 0.8
    ? (Math.atan2(attitude[2], attitude[5]) / RADIANS + 360) % 360
    : undefined;
}

/** Recent attitudes. A picture arrives later than the readings of its moment. */
export class AttitudeHistory {
  /** @type {{timeS: number, attitude: Rotation}[]} */
  #samples = [];

  /** @param {number} timeS @param {Rotation} attitude */
  add(timeS, attitude) {
    this.#samples = [...this.#samples.slice(-KEPT), { timeS, attitude }];
  }

  /** The attitude at a time, interpolated, or null if there is no reading near it. @param {number} timeS */
  at(timeS) {
    const before = this.#samples.findLast((sample) => sample.timeS <= timeS);
    const after = this.#samples.find((sample) => sample.timeS > timeS);
    if (!before || timeS - before.timeS > STALE_S) return null;
    if (!after) return before.attitude;
    const turn = rotationLog(multiply(transpose(before.attitude), after.attitude));
    return multiply(
      before.attitude,
      rotationExp(scale(turn, (timeS - before.timeS) / (after.timeS - before.timeS))),
    );
  }
}
