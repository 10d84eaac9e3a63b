/** @import { Rotation } from "../geometry/vectors.js" */
/** @typedef {{data: Uint8Array, width: number, height: number}} Level */

export const LEVELS = 5;
export const WORKING_PIXELS = 640 * 480;

/** One picture of the camera as a grey pyramid, each level half the size of the one before. */
export class Frame {
  /**
   * @param {Level} grey
   * @param {number} timeS
   * @param {Rotation | null} attitude The gyroscope's rotation from the camera to any fixed frame.
   */
  constructor(grey, timeS, attitude = null) {
    this.width = grey.width;
    this.height = grey.height;
    this.timeS = timeS;
    this.attitude = attitude;
    this.levels = [grey];
    while (this.levels.length < LEVELS) this.levels.push(halve(this.levels[this.levels.length - 1]));
  }
}

/** @param {{data: Uint8ClampedArray, width: number, height: number}} rgba @returns {Level} */
export function toGrey({ data, width, height }) {
  const words = new Uint32Array(data.buffer, data.byteOffset, width * height);
  const grey = new Uint8Array(words.length);
  for (let i = 0; i < words.length; i++) {
    const word = words[i];
    grey[i] = (77 * (word & 255) + 150 * ((word >> 8) & 255) + 29 * ((word >> 16) & 255) + 128) >> 8;
  }
  return { data: grey, width, height };
}

/** Filter by 1 3 3 1 each way, and keep every second pixel. @param {Level} level @returns {Level} */
function halve({ data, width, height }) {
  const half = { data: new Uint8Array((width >> 1) * (height >> 1)), width: width >> 1, height: height >> 1 };
  for (let y = 0; y < half.height; y++) {
    const [above, below] = [Math.max(2 * y - 1, 0), Math.min(2 * y + 2, height - 1)];
    const row = half.data.subarray(y * half.width, (y + 1) * half.width);
    halveRow(data, above * width, 2 * y * width, (2 * y + 1) * width, below * width, row);
  }
  return half;
}

/**
 * One row from the four that start at a, b, c and d.
 * @param {Uint8Array} data @param {number} a @param {number} b @param {number} c @param {number} d @param {Uint8Array} row
 */
function halveRow(data, a, b, c, d, row) {
  const last = row.length - 1;
  let left = 4 * (data[a] + 3 * (data[b] + data[c]) + data[d]);
  for (let x = 0; x < last; x++) {
    const i = 2 * x + 1;
    const odd = data[a + i] + 3 * (data[b + i] + data[c + i]) + data[d + i];
    const even = data[a + i + 1] + 3 * (data[b + i + 1] + data[c + i + 1]) + data[d + i + 1];
    row[x] = (left + 3 * odd + even + 32) >> 6;
    left = odd + 3 * even;
  }
  row[last] = (left + 16) >> 5;
}
