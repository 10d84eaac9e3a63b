// A frame's pose from landmarks whose depths are more or less uncertain, by Gauss-Newton with Cauchy weights.
//
// A track's residual has the covariance sigma^2 I + variance s s^T, where s is how its pixel moves with the
// landmark's inverse depth. An anchor then acts as in PnP, and a point of unknown depth gives just the
// epipolar constraint.

import { Pose } from "../geometry/pose.js";
import { rotationExp } from "../geometry/vectors.js";

/** @import { Landmark, View } from "./landmark.js" */
/** @typedef {{landmark: Landmark, x: number, y: number, sigmaPx: number}} Observation */

/** The widths of the Cauchy kernel in each step, in standard deviations: for a start that is far off, or near. */
export const FROM_AFAR = [32, 16, 8, 4, 2, 2];
export const FROM_NEAR = [4, 2, 2];

/**
 * @param {Observation[]} observations
 * @param {View} start
 * @param {number} positionSigma Of a prior that holds the position at the start's.
 * @param {number[]} widths
 * @returns {{view: View, errorsPx: number[], positionSigma: number}} An error excludes the part that the depth's uncertainty explains.
 */
export function solvePose(observations, start, positionSigma, widths) {
  let view = start;
  let system = new Float64Array();
  for (const width of widths) {
    system = new Float64Array(6 * COLUMNS);
    const back = view.pose.applyInverse(start.pose.position);
    for (let axis = 0; axis < 3; axis++) {
      system[axis * COLUMNS + axis] = positionSigma ** -2;
      system[axis * COLUMNS + 6] = back[axis] * positionSigma ** -2;
      system[axis * COLUMNS + 7 + axis] = 1;
      system[(axis + 3) * COLUMNS + axis + 3] = 1e-3;
    }
    for (const observation of observations) addObservation(system, observation, view, width);
    eliminate(system);
    const step = [0, 1, 2, 3, 4, 5].map((row) => system[row * COLUMNS + 6]);
    view = { ...view, pose: view.pose.compose(new Pose(rotationExp(step.slice(3)), step.slice(0, 3))) };
  }
  return {
    view,
    errorsPx: observations.map((observation) => residual(observation, view)?.errorPx ?? Infinity),
    positionSigma: Math.sqrt(system[7] + system[COLUMNS + 8] + system[2 * COLUMNS + 9]),
  };
}

const COLUMNS = 10; // The normal matrix, the gradient, and three unit vectors that give the position's covariance.
const byX = new Float64Array(6);
const byY = new Float64Array(6);

/** @param {Observation} observation @param {View} view */
function residual({ landmark, x, y, sigmaPx }, view) {
  const scaled = landmark.scaledIn(view.pose);
  if (!(scaled[2] > 0.05)) return null;
  const expected = view.camera.project(scaled);
  const slope = landmark.epipolarSlope(view);
  const rx = x - expected.x;
  const ry = y - expected.y;
  const depthWeight = landmark.variance / (sigmaPx ** 2 + landmark.variance * (slope.x ** 2 + slope.y ** 2));
  const errorPx = Math.sqrt(
    Math.max(rx * rx + ry * ry - depthWeight * (slope.x * rx + slope.y * ry) ** 2, 0),
  );
  return { scaled, slope, rx, ry, depthWeight, errorPx };
}

/** @param {Float64Array} system @param {Observation} observation @param {View} view @param {number} width */
function addObservation(system, observation, view, width) {
  const found = residual(observation, view);
  if (!found) return;
  const { scaled, slope, rx, ry, depthWeight, errorPx } = found;
  const weight = 1 / (observation.sigmaPx ** 2 + (errorPx / width) ** 2);
  const x = scaled[0] / scaled[2];
  const y = scaled[1] / scaled[2];
  const near = observation.landmark.inverseDepth / scaled[2];
  const f = view.camera.fx;
  byX.set([-f * near, 0, f * x * near, f * x * y, -f * (1 + x * x), f * y]);
  byY.set([0, -f * near, f * y * near, f * (1 + y * y), -f * x * y, -f * x]);
  for (let a = 0; a < 6; a++) {
    const along = depthWeight * (byX[a] * slope.x + byY[a] * slope.y);
    const leftX = weight * (byX[a] - along * slope.x);
    const leftY = weight * (byY[a] - along * slope.y);
    system[a * COLUMNS + 6] += leftX * rx + leftY * ry;
    for (let b = 0; b < 6; b++) system[a * COLUMNS + b] += leftX * byX[b] + leftY * byY[b];
  }
}

/** Gauss-Jordan. A positive definite matrix needs no pivoting. @param {Float64Array} system */
function eliminate(system) {
  for (let pivot = 0; pivot < 6; pivot++) {
    for (let column = COLUMNS - 1; column >= pivot; column--) {
      system[pivot * COLUMNS + column] /= system[pivot * COLUMNS + pivot];
      for (let row = 0; row < 6; row++) {
        if (row !== pivot)
          system[row * COLUMNS + column] -= system[row * COLUMNS + pivot] * system[pivot * COLUMNS + column];
      }
    }
  }
}
