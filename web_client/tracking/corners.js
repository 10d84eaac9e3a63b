/** @import { Frame } from "./frame.js" */
/** @import { Pixel } from "./patches.js" */

const CELLS = 300; // Of the grid, each of which gets at most one new corner.
const MARGIN_PX = 14; // Room for a patch at half size.
const MIN_STRENGTH = 36 * 14; // Over a window of 36 pixels, a slope of about two grey levels a pixel each way.

/** Square cells over a picture, by which tracks are spread evenly. */
export class Grid {
  /** @param {{width: number, height: number}} size */
  constructor({ width, height }) {
    this.side = Math.sqrt((width * height) / CELLS);
    this.columns = Math.ceil(width / this.side);
    this.size = this.columns * Math.ceil(height / this.side);
  }

  /** @param {Pixel} pixel */
  cell({ x, y }) {
    return Math.floor(y / this.side) * this.columns + Math.floor(x / this.side);
  }
}

/**
 * The strongest corner (Shi and Tomasi 1994) of each grid cell that has no track, strongest first.
 * They are found at half size, where noise and blur matter less.
 * @param {Frame} frame @param {Pixel[]} tracked
 */
export function detectCorners(frame, tracked) {
  const grid = new Grid(frame);
  const taken = new Set(tracked.map((pixel) => grid.cell(pixel)));
  const { data, width } = frame.levels[1];
  /** @type {Map<number, Pixel & {strength: number}>} */
  const best = new Map();
  for (let y = MARGIN_PX; y < frame.height - MARGIN_PX; y += 6) {
    for (let x = MARGIN_PX; x < frame.width - MARGIN_PX; x += 6) {
      const cell = grid.cell({ x, y });
      if (taken.has(cell)) continue;
      const strength = smallerEigenvalue(data, width, (y / 2 - 3) * width + x / 2 - 3);
      if (strength > (best.get(cell)?.strength ?? MIN_STRENGTH)) best.set(cell, { x, y, strength });
    }
  }
  return [...best.values()].sort((a, b) => b.strength - a.strength);
}

/** Of the structure tensor of the 6x6 window that starts here. @param {Uint8Array} data @param {number} width @param {number} start */
function smallerEigenvalue(data, width, start) {
  let [xx, xy, yy] = [0, 0, 0];
  for (let row = start; row < start + 6 * width; row += width) {
    for (let at = row; at < row + 6; at++) {
      const dx = data[at + 1] - data[at - 1];
      const dy = data[at + width] - data[at - width];
      xx += dx * dx;
      xy += dx * dy;
      yy += dy * dy;
    }
  }
  return (xx + yy - Math.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / 2;
}
