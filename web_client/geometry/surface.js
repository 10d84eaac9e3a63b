import { cross, dot, quantile, scale, subtract } from "./vectors.js";

/** @import { Pose } from "../anchorslam.js" */
/** @import { Vector } from "./vectors.js" */

const NEIGHBOURS = 12; // The points nearest to the ray, through which planes are tried.
const ROUGHNESS = 0.015; // How far a point may lie off its plane, as a share of the depth.

/**
 * Where a ray meets the surface that sparse points lie on, or null if too few are near it.
 *
 * The surface is the plane through three of the nearest points that most of them agree with, weighted by
 * their closeness to the ray. So a tap beside a table's edge lands on the table or the floor, and not between.
 * @param {Vector[]} points In the world.
 * @param {Pose} worldFromCamera
 * @param {Vector} ray In the camera's axes, at depth 1.
 * @param {number} reach How far from the ray points may be, at depth 1.
 */
export function surfaceAt(points, worldFromCamera, ray, reach) {
  const near = points
    .map((point) => worldFromCamera.applyInverse(point))
    .map((point) => ({ point, gap: Math.hypot(point[0] / point[2] - ray[0], point[1] / point[2] - ray[1]) }))
    .filter(({ point, gap }) => point[2] > 0 && gap < reach)
    .sort((a, b) => a.gap - b.gap)
    .slice(0, NEIGHBOURS);
  if (near.length < 3) return null;
  const depths = near.map(({ point }) => point[2]);
  let best = { support: 0, depth: quantile(depths.slice(0, 3)) };
  for (const [a, b, c] of triples(near.map(({ point }) => point))) {
    const normal = cross(subtract(b, a), subtract(c, a));
    const depthAlong = (/** @type {Vector} */ direction) => dot(normal, a) / dot(normal, direction);
    const depth = depthAlong(ray);
    if (!(depth > 0.9 * Math.min(a[2], b[2], c[2]) && depth < 1.1 * Math.max(a[2], b[2], c[2]))) continue;
    const misfit = (/** @type {Vector} */ point) => Math.abs(depthAlong(point) - 1) / ROUGHNESS;
    const support = near.reduce(
      (sum, { point, gap }) => sum + Math.max(0, 1 - misfit(point) ** 2) / (gap + 0.1 * reach),
      0,
    );
    if (support > best.support) best = { support, depth };
  }
  return worldFromCamera.apply(scale(ray, best.depth));
}

/** @param {Vector[]} points */
function* triples(points) {
  for (let a = 0; a < points.length; a++) {
    for (let b = 0; b < a; b++) {
      for (let c = 0; c < b; c++) yield [points[a], points[b], points[c]];
    }
  }
}
