// Casting rays at a tile, through a bounding volume hierarchy.

import { cross, dot, subtract } from "../geometry/vectors.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Tile } from "./tile.js" */

const LEAF_TRIANGLES = 8;

/**
 * A complete binary tree of boxes over a tile's triangles. Those are stored along a Morton curve, so each
 * run of them is compact, and nothing needs sorting. Node n has the children 2n and 2n + 1.
 */
export class BoxTree {
  /** @param {Tile} tile */
  constructor(tile) {
    const { positions, indices } = tile;
    this.tile = tile;
    this.leaves = 2 ** Math.max(0, Math.ceil(Math.log2(indices.length / 3 / LEAF_TRIANGLES)));
    const lows = new Float32Array(6 * this.leaves).fill(Infinity);
    const highs = new Float32Array(6 * this.leaves).fill(-Infinity);
    for (let corner = 0; corner < indices.length; corner++) {
      const node = this.leaves + Math.floor(corner / (3 * LEAF_TRIANGLES));
      for (let axis = 0; axis < 3; axis++) {
        const value = positions[3 * indices[corner] + axis];
        lows[3 * node + axis] = Math.min(lows[3 * node + axis], value);
        highs[3 * node + axis] = Math.max(highs[3 * node + axis], value);
      }
    }
    for (let at = 3 * this.leaves - 1; at >= 3; at--) {
      const left = 2 * at - (at % 3);
      lows[at] = Math.min(lows[left], lows[left + 3]);
      highs[at] = Math.max(highs[left], highs[left + 3]);
    }
    this.lows = lows;
    this.highs = highs;
  }

  /**
   * The first triangle on a ray, if it is nearer than `limit`. Its normal may have any length.
   * @param {Vector} origin In the world. @param {Vector} direction Of length 1. @param {number} limit
   * @param {boolean} oneSided Whether the ray passes through triangles from behind.
   */
  hit(origin, direction, limit, oneSided) {
    const start = subtract(origin, this.tile.origin);
    const triangles = this.tile.indices.length / 3;
    const pending = [1];
    let nearest = /** @type {{distance: number, normal: Vector} | null} */ (null);
    for (let node = pending.pop(); node; node = pending.pop()) {
      if (!this.#entersBox(node, start, direction, nearest?.distance ?? limit)) continue;
      if (node < this.leaves) {
        pending.push(2 * node, 2 * node + 1);
        continue;
      }
      const first = (node - this.leaves) * LEAF_TRIANGLES;
      for (let triangle = first; triangle < Math.min(first + LEAF_TRIANGLES, triangles); triangle++) {
        const met = this.#meetTriangle(triangle, start, direction);
        if (!met || (oneSided && dot(met.normal, direction) > 0)) continue;
        if (met.distance < (nearest?.distance ?? limit)) nearest = met;
      }
    }
    return nearest;
  }

  /** The slab test. @param {number} node @param {Vector} start @param {Vector} direction @param {number} limit */
  #entersBox(node, start, direction, limit) {
    let enters = 0;
    let leaves = limit;
    for (let axis = 0; axis < 3; axis++) {
      const rate = 1 / direction[axis];
      const toLow = (this.lows[3 * node + axis] - start[axis]) * rate;
      const toHigh = (this.highs[3 * node + axis] - start[axis]) * rate;
      const near = rate > 0 ? toLow : toHigh;
      const far = rate > 0 ? toHigh : toLow;
      if (near > enters) enters = near;
      if (far < leaves) leaves = far;
    }
    return enters <= leaves && enters < Infinity;
  }

  /** Möller and Trumbore 1997. @param {number} triangle @param {Vector} start @param {Vector} direction */
  #meetTriangle(triangle, start, direction) {
    const { positions, indices } = this.tile;
    const [a, b, c] = [0, 1, 2].map((corner) => {
      const at = 3 * indices[3 * triangle + corner];
      return [positions[at], positions[at + 1], positions[at + 2]];
    });
    const toB = subtract(b, a);
    const toC = subtract(c, a);
    const offset = subtract(start, a);
    const normal = cross(toB, toC);
    const across = cross(direction, offset);
    const gain = 1 / dot(normal, direction);
    const u = gain * dot(across, toC);
    const v = -gain * dot(across, toB);
    const distance = -gain * dot(normal, offset);
    return Math.min(u, v, 1 - u - v) > -1e-6 && distance > 0 ? { distance, normal } : null;
  }
}
