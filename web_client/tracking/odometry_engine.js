// Tracking by WebXR's odometry. The server's answers give the similarity from its frame to the world.

import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import { norm, quantile, scale, subtract } from "../geometry/vectors.js";
import { noPose, orientationSigmaDeg } from "./engine.js";
import { OdometryScale } from "./odometry_scale.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Answer } from "../link/messages.js" */
/** @import { Estimate, Keyframe, Similarity } from "./engine.js" */

const DRIFT = 0.02; // Of the way travelled since the last fix.
const GLIDE_S = 0.15; // Content glides to a new answer with this time constant, and does not jump.
const JUMP = 0.1; // Of the scene's depth. A correction past this needs a second answer, and is made at once.
const CONFIRMED_S = 3;
const MAX_POINTS = 900;
const KNOWN_SCALE_SIGMA = 0.05; // A scale this sure may guide the server's matching.
const MAX_SCALE_ERROR = 0.1; // Of the scene's depth. A pose that the unknown scale may put further off is not given.
const NO_SCALE = "the map has no scale: step sideways with the mapped place in view, so that it is measured";

export class OdometryEngine {
  /** The answers' worldFromLocal. @type {Similarity | null} */
  #target = null;
  /** The one that is drawn with. @type {Similarity | null} */
  #shown = null;
  /** @type {{local: Pose, timeS: number, path: number} | null} */
  #last = null;
  /** @type {{local: Pose, timeS: number, path: number} | null} */
  #lastKeyframe = null;
  #fix = { sigma: 0, orientationSigmaDeg: 0, depth: 1, local: new Pose(), timeS: 0, path: 0 };
  #scale = new OdometryScale();
  /** @type {Vector[]} */
  #points = [];
  #localMapId = 1;
  #contradicted = false;
  #zoom = 1; // The server's correction of WebXR's focal length.

  /** @param {boolean} metric Whether the map is in metres, as the odometry is. If not, the fixes give the scale. */
  constructor(metric) {
    this.metric = metric;
  }

  /** @param {Pose | null} local localFromCamera, or null while the odometry is lost. @param {Camera} camera @param {number} timeS @returns {Estimate} */
  track(local, camera, timeS) {
    const last = this.#last;
    const path = local && last ? last.path + norm(subtract(local.position, last.local.position)) : 0;
    if (local) this.#last = { local, timeS, path };
    if (!local || !last || !this.#target || !this.#shown)
      return noPose(this.#target ? "lost" : "searching", camera);
    const fix = this.#fix;
    const byScale = this.#errorByScale(local);
    if (byScale > MAX_SCALE_ERROR * fix.depth) return noPose("lost", camera, NO_SCALE);
    const from = place(this.#shown, local);
    const correction = from.inverse().compose(place(this.#target, local));
    const pose = from.compose(correction.partly(1 - Math.exp((last.timeS - timeS) / GLIDE_S)));
    this.#shown = between(pose, local, this.#target.scale);
    const byOdometry = Math.hypot(fix.sigma, DRIFT * this.#target.scale * (path - fix.path));
    return {
      state: timeS - fix.timeS < CONFIRMED_S ? "tracking" : "coasting",
      camera,
      pose,
      sigma: Math.hypot(byOdometry, byScale),
      orientationSigmaDeg: orientationSigmaDeg(fix.orientationSigmaDeg, byOdometry, fix.depth),
      reason: this.#hasScale ? "" : NO_SCALE,
      points: this.#points,
    };
  }

  /** Make the frame that was just tracked the keyframe that `absorb` is about. @param {Camera} camera @returns {Keyframe} */
  keyframe(camera) {
    this.#lastKeyframe = this.#last;
    return {
      camera: new Camera({ ...camera, fx: camera.fx * this.#zoom, fy: camera.fy * this.#zoom }),
      localFromCamera: this.#last?.local ?? new Pose(),
      localMapId: this.#localMapId,
      worldFromLocal: this.#hasScale ? this.#target : null,
      metric: this.metric,
      estimateFocal: false,
    };
  }

  /** @param {Answer} answer */
  absorb({ fix, worldFromLocal, anchors, focalFactor }) {
    this.#zoom *= focalFactor || 1;
    if (!this.#lastKeyframe || !fix) return;
    const { local, timeS, path } = this.#lastKeyframe;
    const distances = anchors.map(({ point }) => norm(subtract(point, fix.pose.position)));
    const depth = distances.length ? quantile(distances) : this.#fix.depth;
    const gap = this.#target
      ? norm(subtract(place(this.#target, local).position, fix.pose.position))
      : Infinity;
    const jumps = !this.#target || gap > JUMP * depth + 3 * this.#errorByScale(local);
    this.#contradicted =
      jumps && !!this.#target && !this.#contradicted && timeS - this.#fix.timeS < CONFIRMED_S;
    if (this.#contradicted) return;
    if (worldFromLocal) this.#scale.adopt(worldFromLocal.scale);
    this.#scale.add({ world: fix.pose, local, sigma: fix.sigma, depth }, jumps);
    // The keyframe's own fix is newer than the server's fit to the last eight, and so has less of the drift.
    this.#target = between(fix.pose, local, this.metric ? 1 : this.#scale.value);
    if (gap > JUMP * depth) this.#shown = this.#target;
    this.#fix = { sigma: fix.sigma, orientationSigmaDeg: fix.orientationSigmaDeg, depth, local, timeS, path };
    this.#points = [...anchors.map(({ point }) => point), ...this.#points].slice(0, MAX_POINTS);
  }

  /** Start again, as the odometry has moved its origin, or the map has another unit. @param {boolean} metric */
  reset(metric = this.metric) {
    if (metric !== this.metric) this.#scale = new OdometryScale();
    this.metric = metric;
    this.#target = this.#shown = this.#last = this.#lastKeyframe = null;
    this.#points = [];
    this.#localMapId++;
  }

  get #hasScale() {
    return this.metric || this.#scale.sigma < KNOWN_SCALE_SIGMA;
  }

  /** The scale's sigma times the distance from the last fix. Turning on the spot costs nothing. @param {Pose} local */
  #errorByScale(local) {
    const { value, sigma } = this.#scale;
    return this.metric ? 0 : sigma * value * norm(subtract(local.position, this.#fix.local.position));
  }
}

/** worldFromCamera. @param {Similarity} worldFromLocal @param {Pose} local */
const place = (worldFromLocal, local) => worldFromLocal.pose.compose(scaled(local, worldFromLocal.scale));

/** The worldFromLocal under which a camera has both poses. @param {Pose} world @param {Pose} local @param {number} factor */
const between = (world, local, factor) => ({
  pose: world.compose(scaled(local, factor).inverse()),
  scale: factor,
});

/** @param {Pose} pose @param {number} factor */
const scaled = (pose, factor) => new Pose(pose.rotation, scale(pose.position, factor));
