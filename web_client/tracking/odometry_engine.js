// Tracking by WebXR's odometry. The server's answers give the similarity from its frame to the world.

import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import { norm, quantile, scale, subtract } from "../geometry/vectors.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Answer } from "../link/messages.js" */
/** @import { Estimate, Keyframe, Similarity } from "./engine.js" */

const DRIFT = 0.02; // Of the way travelled since the last fix.
const GLIDE_S = 0.15; // Content glides to a new answer with this time constant, and does not jump.
const JUMP = 0.1; // Of the scene's depth. A correction past this needs a second answer, and is made at once.
const CONFIRMED_S = 3;
const MAX_POINTS = 900;

export class OdometryEngine {
  /** The answers' worldFromLocal. @type {Similarity | null} */
  #target = null;
  /** The one that is drawn with. @type {Similarity | null} */
  #shown = null;
  /** @type {{local: Pose, timeS: number, path: number} | null} */
  #last = null;
  /** @type {{local: Pose, timeS: number, path: number} | null} */
  #lastKeyframe = null;
  #fix = { sigma: 0, timeS: 0, path: 0 };
  /** @type {Vector[]} */
  #points = [];
  #localMapId = 1;
  #contradicted = false;
  #zoom = 1; // The server's correction of WebXR's focal length.

  /** @param {boolean} metric Whether the map is in metres, as the odometry is. If not, the server finds the scale. */
  constructor(metric) {
    this.metric = metric;
  }

  /** @param {Pose | null} local localFromCamera, or null while the odometry is lost. @param {Camera} camera @param {number} timeS @returns {Estimate} */
  track(local, camera, timeS) {
    const last = this.#last;
    const path = local && last ? last.path + norm(subtract(local.position, last.local.position)) : 0;
    if (local) this.#last = { local, timeS, path };
    if (!local || !last || !this.#target || !this.#shown) {
      return { state: this.#target ? "lost" : "searching", camera, pose: null, sigma: Infinity, points: [] };
    }
    const from = place(this.#shown, local);
    const correction = from.inverse().compose(place(this.#target, local));
    const pose = from.compose(correction.partly(1 - Math.exp((last.timeS - timeS) / GLIDE_S)));
    this.#shown = between(pose, local, this.#target.scale);
    return {
      state: timeS - this.#fix.timeS < CONFIRMED_S ? "tracking" : "coasting",
      camera,
      pose,
      sigma: Math.hypot(this.#fix.sigma, DRIFT * this.#target.scale * (path - this.#fix.path)),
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
      worldFromLocal: this.#target,
      metric: this.metric,
      estimateFocal: false,
    };
  }

  /** @param {Answer} answer */
  absorb({ fix, worldFromLocal, anchors, focalFactor }) {
    this.#zoom *= focalFactor || 1;
    const factor = this.metric ? 1 : (worldFromLocal ?? this.#target)?.scale;
    if (!this.#lastKeyframe || !fix || !factor) return;
    const { local, timeS, path } = this.#lastKeyframe;
    const depth = quantile(anchors.map(({ point }) => norm(subtract(point, fix.pose.position))));
    const jumps =
      !this.#target || norm(subtract(place(this.#target, local).position, fix.pose.position)) > JUMP * depth;
    this.#contradicted =
      jumps && !!this.#target && !this.#contradicted && timeS - this.#fix.timeS < CONFIRMED_S;
    if (this.#contradicted) return;
    // The keyframe's own fix is newer than the server's fit to the last eight, and so has less of the drift.
    this.#target = between(fix.pose, local, factor);
    if (jumps) this.#shown = this.#target;
    this.#fix = { sigma: fix.sigma, timeS, path };
    this.#points = [...anchors.map(({ point }) => point), ...this.#points].slice(0, MAX_POINTS);
  }

  /** Start again, as the odometry has moved its origin. */
  reset() {
    this.#target = this.#shown = this.#last = this.#lastKeyframe = null;
    this.#localMapId++;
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
