/** @import { Vector } from "./vectors.js" */

/** @typedef {{width: number, height: number, fx: number, fy: number, cx: number, cy: number}} Intrinsics */

/** A pinhole camera. Pixel centres are at integers. */
export class Camera {
  /** @param {Intrinsics} intrinsics */
  constructor({ width, height, fx, fy, cx, cy }) {
    this.width = width;
    this.height = height;
    this.fx = fx;
    this.fy = fy;
    this.cx = cx;
    this.cy = cy;
  }

  /**
   * A camera whose focal length is given in lengths of the picture's longer side. That figure stays the
   * same when a phone is turned, and when its camera changes resolution or goes from 4:3 to 16:9.
   * @param {{width: number, height: number}} size @param {number} focal
   */
  static centred({ width, height }, focal) {
    const f = focal * Math.max(width, height);
    return new Camera({ width, height, fx: f, fy: f, cx: (width - 1) / 2, cy: (height - 1) / 2 });
  }

  /** The camera of the same picture at another size. @param {{width: number, height: number}} size */
  resized({ width, height }) {
    const [x, y] = [width / this.width, height / this.height];
    const [cx, cy] = [(this.cx + 0.5) * x - 0.5, (this.cy + 0.5) * y - 0.5];
    return new Camera({ width, height, fx: this.fx * x, fy: this.fy * y, cx, cy });
  }

  /** The point at depth 1. @param {number} x @param {number} y @returns {Vector} */
  ray(x, y) {
    return [(x - this.cx) / this.fx, (y - this.cy) / this.fy, 1];
  }

  /** @param {Vector} point In the camera's axes, and in front of it. */
  project(point) {
    return { x: (this.fx * point[0]) / point[2] + this.cx, y: (this.fy * point[1]) / point[2] + this.cy };
  }

  /** @param {{x: number, y: number}} pixel @param {number} margin */
  contains({ x, y }, margin = 0) {
    return x >= margin && y >= margin && x < this.width - margin && y < this.height - margin;
  }
}

/** The size shrunk to at most so many pixels. @param {{width: number, height: number}} size @param {number} pixels */
export function within({ width, height }, pixels) {
  const factor = Math.min(1, Math.sqrt(pixels / (width * height)));
  return { width: Math.round(width * factor), height: Math.round(height * factor) };
}
