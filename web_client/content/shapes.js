// Drawing quads, wireframes and meshes on a 2D canvas.

import { add, centroid, cross, dot, norm, subtract, unit } from "../geometry/vectors.js";
import { cssColour } from "./dom.js";

/** @import { Annotation, Camera, Pose, Vector } from "../anchorslam.js" */
/** @typedef {{camera: Camera, pose: Pose}} Viewpoint A camera whose pixels are the page's, and its worldFromCamera. */

export const NEAR = 0.01; // The near clipping plane, in the map's unit.
export const LINE_WIDTH_PX = 2.5;
export const QUAD_OPACITY = 0.3;
const MAX_FACES = 2500; // What a phone's 2D canvas fills within a frame.

/** @type {WeakMap<Annotation, Vector[][]>} */
const cache = new WeakMap();

/** Draw the shapes, the farthest first. @param {CanvasRenderingContext2D} context @param {Annotation[]} annotations @param {Viewpoint} viewpoint */
export function drawShapes(context, annotations, { camera, pose }) {
  const faces = annotations.flatMap((annotation) =>
    facesOf(annotation).map((face) => {
      const corners = face.map((corner) => pose.applyInverse(corner));
      return { annotation, corners, distance: norm(centroid(corners)) };
    }),
  );
  context.lineJoin = context.lineCap = "round";
  for (const { annotation, corners } of faces.sort((a, b) => b.distance - a.distance)) {
    const solid = annotation.kind === "mesh";
    context.fillStyle = context.strokeStyle = cssColour(
      solid ? shaded(annotation.colour, corners) : annotation.colour,
    );
    context.lineWidth = solid ? 0.7 : LINE_WIDTH_PX;
    context.beginPath();
    trace(context, corners, camera);
    context.globalAlpha = solid ? 1 : QUAD_OPACITY;
    context.fill();
    context.globalAlpha = 1;
    context.stroke();
  }
}

/** Add a polygon or a segment to the path, less what is behind the camera. @param {CanvasRenderingContext2D} context @param {Vector[]} corners In the camera's axes. @param {Camera} camera */
export function trace(context, corners, camera) {
  const clipped = corners.flatMap((corner, index) => {
    const next = corners[(index + 1) % corners.length];
    const crossing =
      corner[2] > NEAR === next[2] > NEAR
        ? []
        : [add(corner, subtract(next, corner), (NEAR - corner[2]) / (next[2] - corner[2]))];
    return corner[2] > NEAR ? [corner, ...crossing] : crossing;
  });
  for (const [index, corner] of clipped.entries()) {
    const { x, y } = camera.project(corner);
    if (index) context.lineTo(x, y);
    else context.moveTo(x, y);
  }
  if (clipped.length) context.closePath();
}

/** The polygons or segments of a shape. @param {Annotation} annotation */
function facesOf(annotation) {
  const { kind, vertices, indices } = annotation;
  if (kind === "label" || kind === "quad") return kind === "quad" ? [vertices] : [];
  let faces = cache.get(annotation);
  if (!faces) {
    const size = kind === "mesh" ? 3 : 2;
    let rows = Array.from({ length: indices.length / size }, (_, row) =>
      indices.slice(size * row, size * (row + 1)),
    );
    for (let cells = 48; rows.length > MAX_FACES; cells *= 0.7) rows = clustered(vertices, rows, cells);
    faces = rows.map((row) => row.map((index) => vertices[index]));
    cache.set(annotation, faces);
  }
  return faces;
}

/** Simplify by vertex clustering (Rossignac and Borrel 1993), on a grid of so many cells across. @param {Vector[]} vertices @param {number[][]} rows @param {number} cells */
function clustered(vertices, rows, cells) {
  const centre = centroid(vertices);
  const side =
    (2 * vertices.reduce((most, vertex) => Math.max(most, norm(subtract(vertex, centre))), 1e-9)) / cells;
  /** @type {Map<string, number>} */
  const firstInCell = new Map();
  const merged = vertices.map((vertex, index) => {
    const cell = vertex.map((value) => Math.floor(value / side)).join();
    if (!firstInCell.has(cell)) firstInCell.set(cell, index);
    return firstInCell.get(cell) ?? index;
  });
  const whole = rows
    .map((row) => row.map((index) => merged[index]))
    .filter((row) => new Set(row).size === row.length);
  return [...new Map(whole.map((row) => [[...row].sort().join(), row])).values()];
}

/** A triangle's colour under a light above and to the left of the viewer. @param {number} colour @param {Vector[]} corners */
function shaded(colour, [a, b, c]) {
  const facing = Math.abs(dot(unit(cross(subtract(b, a), subtract(c, a))), [0.4, 0.55, 0.73])) || 0;
  return [16, 8, 0].reduce(
    (sum, shift) => sum | ((((colour >> shift) & 255) * (0.45 + 0.55 * facing)) << shift),
    0,
  );
}
