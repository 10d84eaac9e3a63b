import { Camera } from "../geometry/camera.js";
import { geoPose } from "../geometry/geodesy.js";
import { matrixOfPose, projectionOfCamera } from "../geometry/opengl.js";
import { surfaceAt } from "../geometry/surface.js";
import { norm, rotate, subtract } from "../geometry/vectors.js";

/** @import * as api from "../anchorslam.js" */
/** @import { Report } from "./source.js" */

const HIT_REACH_RAD = 0.16; // Tracked points within this angle of a pixel give its plane.

/** What an app is given of each frame. @implements {api.Frame} */
export class Frame {
  #report;
  #surface;
  #place;

  /** @param {Report} report @param {api.Surface} surface @param {api.Place | null} place @param {Camera} camera */
  constructor(report, surface, place, camera = report.estimate.camera) {
    const { estimate, link } = report;
    this.#report = report;
    this.#surface = surface;
    this.#place = place;
    this.state = estimate.state;
    this.reason = estimate.reason || (estimate.pose ? "" : link.reason);
    this.timeS = report.timeS;
    this.picture = report.picture;
    this.camera = camera;
    this.pose = estimate.pose;
    this.cameraMatrix = estimate.pose && matrixOfPose(estimate.pose);
    this.positionSigma = estimate.sigma;
    this.orientationSigmaDeg = estimate.orientationSigmaDeg;
    this.trackMs = report.trackMs;
  }

  get geoPose() {
    return this.pose && this.#place?.origin ? geoPose(this.#place.origin, this.pose) : null;
  }

  /** @param {number} near @param {number} far */
  projectionMatrix(near, far) {
    return projectionOfCamera(this.camera, near, far);
  }

  /** @param {number} width @param {number} height */
  cover(width, height) {
    const zoom = Math.max(width / this.camera.width, height / this.camera.height);
    const whole = this.camera.resized({ width: zoom * this.camera.width, height: zoom * this.camera.height });
    const cx = whole.cx - (whole.width - width) / 2;
    const cy = whole.cy - (whole.height - height) / 2;
    return new Frame(
      this.#report,
      this.#surface,
      this.#place,
      new Camera({ ...whole, width, height, cx, cy }),
    );
  }

  /** @param {number} x @param {number} y */
  hitTest(x, y) {
    const { pose } = this;
    if (!pose) return null;
    const ray = this.camera.ray(x, y);
    const onSurface = this.#surface.hit(pose.position, rotate(pose.rotation, ray));
    if (onSurface) return onSurface;
    const point = surfaceAt(this.#report.estimate.points, pose, ray, HIT_REACH_RAD);
    return point && { point, normal: null, distance: norm(subtract(point, pose.position)) };
  }

  /** @param {api.Vector} point */
  project(point) {
    const inCamera = this.pose?.applyInverse(point);
    if (!this.pose || !inCamera || inCamera[2] <= 0) return null;
    return { ...this.camera.project(inCamera), hidden: this.#surface.hides(this.pose.position, point) };
  }
}
