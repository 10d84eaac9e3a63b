// Tracking from the camera's pictures alone: the tracker, and what the server's answers do to it.

import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import { norm, quantile, subtract } from "../geometry/vectors.js";
import { noPose, orientationSigmaDeg } from "./engine.js";
import { Landmark } from "./landmark.js";
import { excessAmbiguity, TYPICAL_FOCAL } from "./lens.js";
import { FROM_AFAR, solvePose } from "./pose_solver.js";
import { MIN_TRACKS, Tracker } from "./tracker.js";
import { WarmUp } from "./warm_up.js";

/** @import { Answer } from "../link/messages.js" */
/** @import { Estimate, Keyframe } from "./engine.js" */
/** @import { Frame } from "./frame.js" */
/** @import { View } from "./landmark.js" */

const LONG_FOCAL = 1.75 * TYPICAL_FOCAL; // Past this the drift is three times the usual.
const FOCAL_SIGMA = 0.012; // Of one of the server's estimates. Averaging gains little after the first few.
const SHUTTER_SIGMA = 0.004; // Of the depth: what blur and a rolling shutter do to the position, with a typical lens.
const BACKLOG = { spacingS: 0.075, frames: 80, perFrame: 5 };
const AGREEMENT_RAD = 0.012; // If an answer's anchors reproject within this, the tracker goes on.
const CONTRADICTION_RAD = 0.1; // Beyond this, only a second answer in a row is believed.
const MAX_DRIFT = 0.1; // Of the scene's depth. Past it there is no pose worth drawing with.

export class CameraEngine {
  /** @type {Tracker | null} */
  #tracker = null;
  /** A tracker that starts at an answered keyframe, and has these frames to catch up on. @type {{tracker: Tracker, frames: Frame[]} | null} */
  #successor = null;
  /** The last keyframe, and the frames since. @type {{view: View, tracker: Tracker | null, since: Frame[]} | null} */
  #lastKeyframe = null;
  #warmUp = new WarmUp();
  #localMapId = 0;
  #fixSigma = 0;
  #fixSigmaDeg = 0;
  #focalEstimates = 0;
  #contradicted = false;

  /** @param {number} focal In lengths of the picture's longer side. The server corrects it. */
  constructor(focal = TYPICAL_FOCAL) {
    this.focal = focal;
  }

  /** @param {Frame} frame @returns {Estimate} */
  track(frame) {
    const camera = Camera.centred(frame, this.focal);
    if (this.#lastKeyframe) remember(this.#lastKeyframe.since, frame);
    const awaitsFirst = this.#lastKeyframe && !this.#tracker && !this.#successor;
    if (awaitsFirst && this.#lastKeyframe?.since.at(1)) this.#warmUp.track(frame, camera); // Once the keyframe has left.
    if (!this.#catchUp(frame)) this.#tracker?.track(frame, camera);
    const tracker = this.#trackerAt(frame);
    if (!tracker) return noPose(this.#tracker ? "lost" : "searching", camera, this.#advice);
    const byFocal = (tracker.depth * FOCAL_SIGMA) / Math.sqrt(Math.min(Math.max(this.#focalEstimates, 1), 9));
    const byLens = tracker.depth * SHUTTER_SIGMA * excessAmbiguity(camera);
    const sigma = Math.hypot(this.#fixSigma, tracker.positionSigma, tracker.drift, byFocal, byLens);
    return {
      state: tracker.anchorCount >= MIN_TRACKS ? "tracking" : "coasting",
      camera,
      pose: tracker.view.pose,
      sigma,
      orientationSigmaDeg: orientationSigmaDeg(this.#fixSigmaDeg, sigma, tracker.depth),
      reason: tracker.anchorCount >= MIN_TRACKS ? "" : this.#advice,
      points: tracker.tracks
        .filter(({ landmark }) => landmark.hasDepth)
        .map(({ landmark }) => landmark.point),
    };
  }

  /** Make the frame that was just tracked the keyframe that `absorb` is about. @param {Frame} frame @returns {Keyframe} */
  keyframe(frame) {
    const tracker = this.#trackerAt(frame);
    const view = tracker?.view ?? { frame, camera: Camera.centred(frame, this.focal), pose: new Pose() };
    // Without a pose, a keyframe is in a frame of its own.
    if (!tracker || tracker !== this.#lastKeyframe?.tracker) this.#localMapId++;
    this.#lastKeyframe = { view, tracker, since: [] };
    return {
      camera: view.camera,
      localFromCamera: view.pose,
      localMapId: this.#localMapId,
      worldFromLocal: tracker && { pose: new Pose(), scale: 1 },
      metric: false,
      estimateFocal: true,
    };
  }

  /**
   * Use the answer about the last keyframe, which is old by now. If the tracker agrees with it, its anchors are
   * searched for from the next frame on. If not, a new tracker starts there, and goes through the frames since.
   * @param {Answer} answer
   */
  absorb(answer) {
    if (!this.#lastKeyframe) return;
    const { view: sent, tracker, since } = this.#lastKeyframe;
    if (answer.focalFactor) {
      this.focal = (answer.focalFactor * sent.camera.fx) / Math.max(sent.camera.width, sent.camera.height);
      this.#focalEstimates++;
    }
    const located = answer.fix && locate(sent, answer.fix.pose, answer.anchors, this.focal);
    if (!answer.fix || !located) return;
    const current = tracker && tracker === this.#tracker && !this.#successor ? tracker : null;
    const errorRad = current ? medianErrorRad(located.anchors, sent) : Infinity;
    // One answer that contradicts well-held anchors may be of a look-alike place. A second is believed.
    this.#contradicted =
      !this.#contradicted &&
      !!current &&
      errorRad > CONTRADICTION_RAD &&
      current.anchorCount > 2 * MIN_TRACKS;
    if (this.#contradicted) return;
    // The server's sigma leaves out blur and a rolling shutter, so it is raised to the RMS gap to our poses.
    const gap =
      current && errorRad < CONTRADICTION_RAD
        ? norm(subtract(located.view.pose.position, sent.pose.position))
        : 0;
    this.#fixSigma = Math.max(answer.fix.sigma, Math.sqrt(0.8 * this.#fixSigma ** 2 + 0.2 * gap ** 2));
    this.#fixSigmaDeg = answer.fix.orientationSigmaDeg;
    current?.addAnchors(errorRad < AGREEMENT_RAD ? located.anchors : []);
    const keptUp = current && current.view.frame.timeS >= (since.at(-1) ?? sent.frame).timeS;
    if (errorRad >= AGREEMENT_RAD || !keptUp)
      this.#successor = { tracker: new Tracker(located.view, located.anchors), frames: [...since] };
  }

  get #advice() {
    return this.focal > LONG_FOCAL ? "this lens is a long one, which drifts: use a wider one" : "";
  }

  /** Take the successor a few frames on. Returns whether it has reached this frame, and taken over. @param {Frame} frame */
  #catchUp(frame) {
    if (!this.#successor) return false;
    const { tracker, frames } = this.#successor;
    for (const old of frames.splice(0, BACKLOG.perFrame)) tracker.track(old, Camera.centred(old, this.focal));
    if (frames.length) {
      remember(frames, frame);
      return false;
    }
    this.#successor = null;
    const arrived = tracker.track(frame, Camera.centred(frame, this.focal));
    if (arrived || !this.#tracker) this.#tracker = tracker;
    return arrived;
  }

  /** The tracker, if it has a pose for this frame that can be trusted. @param {Frame} frame */
  #trackerAt(frame) {
    const tracker = this.#tracker;
    return tracker?.view.frame === frame && tracker.drift < MAX_DRIFT * tracker.depth ? tracker : null;
  }
}

/** Keep a frame to catch up on, unless it is close to the one before. @param {Frame[]} frames @param {Frame} frame */
function remember(frames, frame) {
  if (frame.timeS - (frames.at(-1)?.timeS ?? -Infinity) >= BACKLOG.spacingS) frames.push(frame);
  if (frames.length > BACKLOG.frames) frames.shift();
}

/**
 * Solve a keyframe's pose again from its anchors, with the newest focal length.
 * @param {View} sent @param {Pose} fix @param {Answer["anchors"]} seen @param {number} focal
 */
function locate(sent, fix, seen, focal) {
  const rough = { frame: sent.frame, camera: Camera.centred(sent.frame, focal), pose: fix };
  const observations = seen.map(({ ray, sigma, point }) => {
    const pixel = sent.camera.project(ray);
    return {
      landmark: Landmark.anchor(rough, pixel, point),
      ...pixel,
      sigmaPx: sigma * sent.camera.fx,
      point,
    };
  });
  const { view, errorsPx } = solvePose(observations, rough, 1e3, FROM_AFAR);
  const anchors = observations
    .filter(({ sigmaPx }, index) => errorsPx[index] < Math.max(3, 2 * sigmaPx))
    .map(({ x, y, point }) => Landmark.anchor(view, { x, y }, point));
  return anchors.length >= MIN_TRACKS ? { view, anchors } : null;
}

/** The median reprojection error of a keyframe's anchors. @param {Landmark[]} anchors @param {View} view */
function medianErrorRad(anchors, view) {
  const misses = anchors.map((anchor) => {
    const expected = anchor.pixelIn(view);
    return expected ? Math.hypot(expected.x - anchor.pixel.x, expected.y - anchor.pixel.y) : Infinity;
  });
  return quantile(misses) / view.camera.fx;
}
