// Decoding a tile of a map's surface. docs/surface.md describes the bytes.

import { fromQuaternion } from "../geometry/vectors.js";

/** @import { Vector } from "../geometry/vectors.js" */

/**
 * @typedef {object} Tile
 * @property {string} id
 * @property {Vector} origin In the world.
 * @property {Float32Array} positions x, y, z triples in the world's axes: offsets from the origin.
 * @property {Uint8Array} colours Red, green and blue of each vertex.
 * @property {Uint32Array} indices Three for each triangle, anticlockwise from the side that was seen.
 */

const VERSION = 1;
const HEADER_BYTES = 12;

/** @param {any} message A SurfaceTile with its content, in protobuf's JSON mapping. @returns {Promise<Tile>} */
export async function decodeTile({ id, worldFromTile, content }) {
  const bytes = await inflate(content);
  const [version, vertexCount, triangleCount] = new Uint32Array(bytes.buffer, 0, 3);
  if (version !== VERSION) throw new Error(`the surface has format version ${version}`);
  const perVertex = columns(bytes.subarray(HEADER_BYTES), 6, vertexCount);
  const [x, y, z, green, red, blue] = perVertex.map(accumulate);
  const [first, second, third] = columns(bytes.subarray(HEADER_BYTES + 24 * vertexCount), 3, triangleCount);
  const { scale, rotation, translation } = worldFromTile;
  const quaternion = ["x", "y", "z", "w"].map((part) => rotation[part] ?? 0);
  const matrix = fromQuaternion(quaternion).map((value) => scale * value);
  const positions = new Float32Array(3 * vertexCount);
  const colours = new Uint8Array(3 * vertexCount);
  for (let v = 0; v < vertexCount; v++) {
    for (let axis = 0; axis < 3; axis++) {
      const row = 3 * axis;
      positions[3 * v + axis] = matrix[row] * x[v] + matrix[row + 1] * y[v] + matrix[row + 2] * z[v];
    }
    colours[3 * v] = green[v] + red[v];
    colours[3 * v + 1] = green[v];
    colours[3 * v + 2] = green[v] + blue[v];
  }
  const indices = new Uint32Array(3 * triangleCount);
  for (const [t, lowest] of accumulate(first).entries()) {
    indices[3 * t] = lowest;
    indices[3 * t + 1] = lowest + second[t];
    indices[3 * t + 2] = lowest + second[t] + third[t];
  }
  const origin = ["x", "y", "z"].map((axis) => translation?.[axis] ?? 0);
  return { id, origin, positions, colours, indices };
}

/** @param {string} base64 Of a zlib stream. */
async function inflate(base64) {
  const text = atob(base64);
  const compressed = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) compressed[at] = text.charCodeAt(at);
  const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/**
 * Columns of signed integers, each stored as the four byte planes of its 32-bit zigzag codes.
 * @param {Uint8Array} bytes @param {number} count @param {number} rows
 */
function columns(bytes, count, rows) {
  return Array.from({ length: count }, (_, column) => {
    const values = new Int32Array(rows);
    for (let row = 0; row < rows; row++) {
      let code = 0;
      for (let plane = 0; plane < 4; plane++) code |= bytes[(4 * column + plane) * rows + row] << (8 * plane);
      values[row] = (code >>> 1) ^ -(code & 1);
    }
    return values;
  });
}

/** Turn differences into their running sum, in place. @param {Int32Array} values */
function accumulate(values) {
  for (let row = 1; row < values.length; row++) values[row] += values[row - 1];
  return values;
}
