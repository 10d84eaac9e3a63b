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
  const row = new Uint16Array(width + 2);
  const out = half.data;
  for (let y = 0, at = 0; y < half.height; y++) {
    const a = Math.max(2 * y - 1, 0) * width;
    const b = 2 * y * width;
    const c = b + width;
    const d = Math.min(2 * y + 2, height - 1) * width;
    for (let x = 0; x < width; x++) row[x + 1] = data[a + x] + 3 * (data[b + x] + data[c + x]) + data[d + x];
    row[0] = row[1];
    row[width + 1] = row[width];
    for (let x = 0; x < width - 1; x += 2)
      out[at++] = (row[x] + 3 * (row[x + 1] + row[x + 2]) + row[x + 3] + 32) >> 6;
  }
  return half;
}
