// Vectors of three numbers, and 3x3 rotations as nine numbers, row by row.

/** @typedef {number[]} Vector */
/** @typedef {number[]} Rotation */

export const IDENTITY = [1, 0, 0, 0, 1, 0, 0, 0, 1];
export const RADIANS = Math.PI / 180;

/** @type {(a: Vector, b: Vector) => number} */
export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

/** @type {(a: Vector, b: Vector) => Vector} */
export const cross = (a, b) => [
  a[1] * b[2] - a[2] * b[1],
  a[2] * b[0] - a[0] * b[2],
  a[0] * b[1] - a[1] * b[0],
];

/** a + factor b. @type {(a: Vector, b: Vector, factor?: number) => Vector} */
export const add = (a, b, factor = 1) => [a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]];

/** @type {(a: Vector, b: Vector) => Vector} */
export const subtract = (a, b) => add(a, b, -1);

/** @type {(a: Vector, factor: number) => Vector} */
export const scale = (a, factor) => [factor * a[0], factor * a[1], factor * a[2]];

/** @type {(a: Vector) => number} */
export const norm = (a) => Math.sqrt(dot(a, a));

/** @type {(a: Vector) => Vector} */
export const unit = (a) => scale(a, 1 / norm(a));

/** @type {(points: Vector[]) => Vector} */
export const centroid = (points) =>
  points.reduce((sum, point) => add(sum, point, 1 / points.length), [0, 0, 0]);

/** @type {(r: Rotation, v: Vector) => Vector} */
export const rotate = (r, v) => [
  r[0] * v[0] + r[1] * v[1] + r[2] * v[2],
  r[3] * v[0] + r[4] * v[1] + r[5] * v[2],
  r[6] * v[0] + r[7] * v[1] + r[8] * v[2],
];

/** @type {(r: Rotation, v: Vector) => Vector} */
export const unrotate = (r, v) => [
  r[0] * v[0] + r[3] * v[1] + r[6] * v[2],
  r[1] * v[0] + r[4] * v[1] + r[7] * v[2],
  r[2] * v[0] + r[5] * v[1] + r[8] * v[2],
];

/** @type {(r: Rotation) => Rotation} */
export const transpose = (r) => [r[0], r[3], r[6], r[1], r[4], r[7], r[2], r[5], r[8]];

/** @type {(a: Rotation, b: Rotation) => Rotation} */
export const multiply = (a, b) => [0, 3, 6].flatMap((row) => unrotate(b, a.slice(row, row + 3)));

/** From a Hamilton quaternion x, y, z, w of any length. @type {(q: number[]) => Rotation} */
export function fromQuaternion([x, y, z, w]) {
  const s = 2 / (x * x + y * y + z * z + w * w);
  // biome-ignore format: a matrix
  return [
    1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w),
    s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w),
    s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y),
  ];
}

/** The unit quaternion with w >= 0, by Shepperd's method. @type {(r: Rotation) => number[]} */
export function toQuaternion(r) {
  const candidates = [
    [1 + r[0] - r[4] - r[8], r[1] + r[3], r[2] + r[6], r[7] - r[5]],
    [r[1] + r[3], 1 - r[0] + r[4] - r[8], r[5] + r[7], r[2] - r[6]],
    [r[2] + r[6], r[5] + r[7], 1 - r[0] - r[4] + r[8], r[3] - r[1]],
    [r[7] - r[5], r[2] - r[6], r[3] - r[1], 1 + r[0] + r[4] + r[8]],
  ];
  const diagonal = candidates.map((row, index) => row[index]);
  const best = candidates[diagonal.indexOf(Math.max(...diagonal))];
  const length = Math.hypot(...best) * (best[3] < 0 ? -1 : 1);
  return best.map((value) => value / length);
}

/** The rotation about a vector by its length in radians. @type {(turn: Vector) => Rotation} */
export function rotationExp(turn) {
  const angle = norm(turn);
  return fromQuaternion([...scale(turn, angle ? Math.sin(angle / 2) / angle : 0), Math.cos(angle / 2)]);
}

/** @type {(r: Rotation) => Vector} */
export function rotationLog(r) {
  const q = toQuaternion(r);
  const sine = norm(q);
  return scale(q, sine ? (2 * Math.atan2(sine, q[3])) / sine : 0);
}

/** Rows east, north and up. Off the Earth, east is just a level axis. @type {(up: Vector) => Rotation} */
export function levelFromWorld(up) {
  const axis = Math.abs(up[0]) < 0.9 ? [1, 0, 0] : [0, 1, 0];
  const east = unit(add(axis, up, -dot(axis, up)));
  return [...east, ...cross(up, east), ...up];
}

/** The value that this share of the others lie below. @type {(values: number[], share?: number) => number} */
export const quantile = (values, share = 0.5) =>
  Float64Array.from(values).sort()[Math.floor(share * values.length)];
