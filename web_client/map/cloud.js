// Drawing a map's points and views. This needs no WebGL, which some desktops lack.

import { trace } from "../content/shapes.js";
import { scale } from "../geometry/vectors.js";

/** @import { Viewpoint } from "../content/shapes.js" */
/** @import { Description } from "../link/messages.js" */

const PLAIN = [170, 190, 215];
const NEAREST_VIEW = 0.4; // As a share of the map's size. Nearer frustums would cover the picture.
const LIFT = 40; // Dark points would vanish against the background.

/** Draw the points as squares, nearer ones larger and in front. @param {CanvasRenderingContext2D} context @param {Description} map @param {Viewpoint} viewpoint @param {number} size Of the map. */
export function drawPoints(context, { points, colours }, { camera, pose }, size) {
  const { width, height } = camera;
  if (!width || !height) return;
  const image = context.createImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const depths = new Float32Array(width * height).fill(Infinity);
  for (const [index, point] of points.entries()) {
    const inCamera = pose.applyInverse(point);
    const pixel = camera.project(inCamera);
    if (inCamera[2] <= 0 || !camera.contains(pixel, 5)) continue;
    const [red, green, blue] = colours.length
      ? colours.subarray(3 * index, 3 * index + 3).map((value) => LIFT + (value * (255 - LIFT)) / 255)
      : PLAIN;
    const side = Math.round(Math.min(Math.max((0.007 * size * camera.fx) / inCamera[2], 2), 7));
    const corner = Math.round(pixel.y - (side - 1) / 2) * width + Math.round(pixel.x - (side - 1) / 2);
    for (let row = corner; row < corner + side * width; row += width) {
      for (let at = row; at < row + side; at++) {
        if (inCamera[2] >= depths[at]) continue;
        depths[at] = inCamera[2];
        pixels[at] = (255 << 24) | (blue << 16) | (green << 8) | red;
      }
    }
  }
  context.putImageData(image, 0, 0);
}

/** Draw each view as a small frustum. @param {CanvasRenderingContext2D} context @param {Description} map @param {Viewpoint} viewpoint @param {number} size Of the map. */
export function drawViews(context, { views }, viewpoint, size) {
  context.beginPath();
  for (const { camera, pose } of views) {
    const seen = viewpoint.pose.inverse().compose(pose);
    if (seen.position[2] < NEAREST_VIEW * size) continue;
    const corners = [
      [0, 0],
      [1, 0],
      [1, 1],
      [0, 1],
    ].map(([x, y]) => seen.apply(scale(camera.ray(x * camera.width, y * camera.height), 0.035 * size)));
    trace(context, corners, viewpoint.camera);
    for (const corner of corners) trace(context, [seen.position, corner], viewpoint.camera);
  }
  context.strokeStyle = "#4cb8ff77";
  context.lineWidth = 1;
  context.stroke();
}
