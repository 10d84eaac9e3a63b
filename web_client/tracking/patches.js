// Finding a small patch of one frame in another, to a fraction of a pixel.
//
// Inverse-compositional Lucas-Kanade (Baker and Matthews 2004) for the patch's position, coarse to fine, under a
// given affine warp, and invariant to gain and offset. These loops are most of the tracker's time, so they work in
// arrays that are made once.

import { LEVELS } from "./frame.js";

/** @import { Frame, Level } from "./frame.js" */
/** @typedef {{x: number, y: number}} Pixel */
/**
 * @typedef {object} Patch
 * @property {Frame} frame
 * @property {Pixel} pixel
 * @property {number[]} warp 2x2, from an offset in the frame that is searched to one in the patch's own.
 */
/** @typedef {Pixel & {score: number, sigmaPx: number}} Match `score` is the normalized cross-correlation. */

const SIZE = 10; // The side of a patch, in pixels.
const AREA = SIZE * SIZE;
const RIM = SIZE + 2; // With the ring of pixels that gradients need.
const MAX_STEPS = 7;

const rim = new Float32Array(RIM * RIM);
const values = new Float32Array(AREA);
const slopesX = new Float32Array(AREA);
const slopesY = new Float32Array(AREA);

/**
 * Search from pyramid level `top` down to `bottom`. The score is 0 if the patch left either picture.
 * @param {Patch} patch @param {Frame} frame @param {Pixel} guess @param {number} top @param {number} bottom
 * @returns {Match}
 */
export function findPatch(patch, frame, guess, top, bottom) {
  const { warp } = patch;
  // Whichever frame shows the patch larger is read at a coarser level.
  const octaves = Math.round(
    Math.max(-2, Math.min(2, Math.log2(Math.abs(warp[0] * warp[3] - warp[1] * warp[2])) / 2)),
  );
  const finest = Math.max(bottom, -octaves);
  const match = { x: guess.x, y: guess.y, score: 0, sigmaPx: 0 };
  for (let level = Math.max(top, finest); level >= finest; level--) {
    const own = Math.min(level + octaves, LEVELS - 1);
    match.score = 0;
    if (cut(patch, own, (1 << level) / (1 << own))) align(frame.levels[level], 1 << level, match);
  }
  return match;
}

/** Resample the warped patch into `rim`, if it lies in its picture. @param {Patch} patch @param {number} level @param {number} zoom */
function cut({ frame, pixel, warp }, level, zoom) {
  const { data, width, height } = frame.levels[level];
  const x = (pixel.x + 0.5) / (1 << level) - 0.5;
  const y = (pixel.y + 0.5) / (1 << level) - 0.5;
  const a = warp[0] * zoom;
  const b = warp[1] * zoom;
  const c = warp[2] * zoom;
  const d = warp[3] * zoom;
  const half = (RIM - 1) / 2;
  const reachX = half * (Math.abs(a) + Math.abs(b));
  const reachY = half * (Math.abs(c) + Math.abs(d));
  if (!(x > reachX && y > reachY && x + reachX < width - 1 && y + reachY < height - 1)) return false;
  for (let row = 0, k = 0; row < RIM; row++) {
    let u = x - half * a + (row - half) * b;
    let v = y - half * c + (row - half) * d;
    for (let column = 0; column < RIM; column++, u += a, v += c) {
      const at = (v | 0) * width + (u | 0);
      const du = u - (u | 0);
      const upper = data[at] + du * (data[at + 1] - data[at]);
      const lower = data[at + width] + du * (data[at + width + 1] - data[at + width]);
      rim[k++] = upper + (v - (v | 0)) * (lower - upper);
    }
  }
  return true;
}

/** Fill in the patch and its gradients from `rim`, each with zero mean, and return their products. */
function differentiate() {
  let mean = 0;
  let meanX = 0;
  let meanY = 0;
  for (let row = 1, k = 0; row <= SIZE; row++) {
    for (let at = row * RIM + 1; at <= row * RIM + SIZE; at++, k++) {
      values[k] = rim[at];
      slopesX[k] = (rim[at + 1] - rim[at - 1]) / 2;
      slopesY[k] = (rim[at + RIM] - rim[at - RIM]) / 2;
      mean += values[k];
      meanX += slopesX[k];
      meanY += slopesY[k];
    }
  }
  let [tt, tx, ty, xx, xy, yy] = [0, 0, 0, 0, 0, 0];
  for (let k = 0; k < AREA; k++) {
    const t = values[k] - mean / AREA;
    const x = slopesX[k] - meanX / AREA;
    const y = slopesY[k] - meanY / AREA;
    values[k] = t;
    slopesX[k] = x;
    slopesY[k] = y;
    tt += t * t;
    tx += t * x;
    ty += t * y;
    xx += x * x;
    xy += x * y;
    yy += y * y;
  }
  return { tt, tx, ty, xx, xy, yy };
}

/** Move the match to where the patch in `rim` fits this level best. @param {Level} level @param {number} size Of its pixels. @param {Match} match */
function align({ data, width, height }, size, match) {
  const { tt, tx, ty, xx, xy, yy } = differentiate();
  const determinant = xx * yy - xy * xy;
  const tolerance = size === 1 ? 0.05 : 0.12;
  let u = (match.x + 0.5) / size - SIZE / 2; // Of the patch's first pixel.
  let v = (match.y + 0.5) / size - SIZE / 2;
  let score = 0;
  for (let step = 0; step < MAX_STEPS; step++) {
    if (!(determinant > 1e-3 && u >= 0 && v >= 0 && u < width - SIZE && v < height - SIZE)) return;
    const du = u - (u | 0);
    const dv = v - (v | 0);
    let [sum, ii, it, ix, iy] = [0, 0, 0, 0, 0];
    for (let row = 0, k = 0; row < SIZE; row++) {
      let at = ((v | 0) + row) * width + (u | 0);
      let left = data[at] + dv * (data[at + width] - data[at]);
      for (let column = 0; column < SIZE; column++, k++) {
        at++;
        const right = data[at] + dv * (data[at + width] - data[at]);
        const value = left + du * (right - left);
        left = right;
        sum += value;
        ii += value * value;
        it += value * values[k];
        ix += value * slopesX[k];
        iy += value * slopesY[k];
      }
    }
    const gain = Math.sqrt(tt / Math.max(ii - (sum * sum) / AREA, 1));
    const dx = (yy * (tx - gain * ix) - xy * (ty - gain * iy)) / determinant;
    const dy = (xx * (ty - gain * iy) - xy * (tx - gain * ix)) / determinant;
    score = (gain * it) / tt;
    u += dx;
    v += dy;
    if (dx * dx + dy * dy < tolerance * tolerance) break;
  }
  if (score < 0.3) return;
  match.x = (u + SIZE / 2) * size - 0.5;
  match.y = (v + SIZE / 2) * size - 0.5;
  match.score = score;
  match.sigmaPx = size * Math.sqrt((((2 * Math.max(1 - score, 0) * tt) / AREA) * (xx + yy)) / determinant);
}

/**
 * The shift of the whole picture between two frames of one size, in pixels, by trying every shift of their
 * smallest levels. It catches a jerk that is beyond the reach of patches.
 * @param {Frame} from @param {Frame} to
 */
export function wholeShift(from, to) {
  const { data, width, height } = from.levels[LEVELS - 1];
  const other = to.levels[LEVELS - 1].data;
  const reach = Math.floor(Math.min(width, height) / 2.5);
  let best = { x: 0, y: 0, score: -1 };
  for (let dy = -reach; dy <= reach; dy++) {
    for (let dx = -reach; dx <= reach; dx++) {
      let [n, a, b, aa, bb, ab] = [0, 0, 0, 0, 0, 0];
      for (let y = Math.max(0, -dy); y < Math.min(height, height - dy); y++) {
        for (let x = Math.max(0, -dx) + (y & 1); x < Math.min(width, width - dx); x += 2, n++) {
          const p = data[y * width + x];
          const q = other[(y + dy) * width + x + dx];
          a += p;
          b += q;
          aa += p * p;
          bb += q * q;
          ab += p * q;
        }
      }
      const score = (n * ab - a * b) / Math.sqrt((n * aa - a * a) * (n * bb - b * b) + 1);
      if (score > best.score) best = { x: dx << (LEVELS - 1), y: dy << (LEVELS - 1), score };
    }
  }
  return best;
}
