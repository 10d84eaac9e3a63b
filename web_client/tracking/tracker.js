// Tracks each frame's pose in the map's frame, by aligning patches of the server's anchors and of its own points.

import { multiply, norm, quantile, rotationLog, scale, transpose } from "../geometry/vectors.js";
import { excessAmbiguity } from "./lens.js";
import { LocalMap, MARGIN_PX, noteMiss, sceneInverseDepth } from "./local_map.js";
import { predictions } from "./motion.js";
import { findPatch } from "./patches.js";
import { FROM_AFAR, FROM_NEAR, solvePose } from "./pose_solver.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Frame } from "./frame.js" */
/** @import { Landmark, View } from "./landmark.js" */
/** @import { Match, Pixel } from "./patches.js" */
/** @import { Observation } from "./pose_solver.js" */

/** @typedef {Observation & {unmatched: number}} Track `unmatched` counts frames since it matched its host's patch. */

export const MIN_TRACKS = 12;
const COARSE_TRACKS = 48;
const MIN_COARSE_TRACKS = 8;
const MAX_SEARCHES = 80;
const MAX_UNMATCHED = 5; // Frames for which a track may be followed without matching its own patch.
// The least correlation of a patch, by how it was found.
const SCORES = { followed: 0.75, aligned: 0.82, halfSize: 0.88, found: 0.87 };
const SIGMAS_PX = { own: 0.3, anchor: 0.6, halfSize: 0.3, followed: 1.2 }; // An anchor's includes the map's error.
const GATES_PX = { coarse: 6, fine: 3, shift: 3 };
const SPEED_SIGMA = 0.4; // Of the predicted position, in scene depths a second.
const LONG_GAP_S = 0.45;
const DRIFT = 0.03; // Of the way travelled without anchors, with a lens no longer than the typical one.

export class Tracker {
  /** @type {View | null} */
  #before = null;
  #map = new LocalMap();
  #tracksAtCorners = 0;
  #cornersS = 0;
  /** The position's standard deviation from the last frame's tracks alone. */
  positionSigma = 0;
  /** How far the pose may have drifted since anchors last held it. */
  drift = 0;

  /** @param {View} view A frame that the server has localized. @param {Landmark[]} anchors Those that it hosts. */
  constructor(view, anchors) {
    /** The last view that was tracked. */
    this.view = view;
    /** @type {Track[]} */
    this.tracks = [];
    this.addAnchors(anchors);
    this.tracks = this.#map.candidates(view, []).map(({ landmark }) => atHost(landmark));
    if (this.tracks.length < 2 * MIN_TRACKS) this.tracks = anchors.map(atHost);
    this.depth = 1 / sceneInverseDepth(view, this.tracks);
    this.#addCorners();
  }

  get anchorCount() {
    return this.tracks.filter((track) => track.landmark.isAnchor).length;
  }

  /** @param {Landmark[]} anchors */
  addAnchors(anchors) {
    this.#map.add(anchors, this.tracks);
  }

  /** Whether the frame was tracked. If not, the next is tried from the last that was. @param {Frame} frame @param {Camera} camera */
  track(frame, camera) {
    for (const pose of predictions(this.#before, this.view, frame)) {
      const rough = this.#roughView({ frame, camera, pose });
      if (rough && this.#finish(rough)) return true;
    }
    return false;
  }

  /** Follow a few tracks from the last frame, coarse to fine, and fit a pose to them. @param {View} predicted */
  #roughView(predicted) {
    const known = this.tracks.filter((track) => track.landmark.hasDepth);
    const pool = known.length >= COARSE_TRACKS / 2 ? known : this.tracks;
    const sample = pool.filter((_, index) => index % Math.ceil(pool.length / COARSE_TRACKS) === 0);
    const follow = this.#follower(predicted, 3);
    const followed = sample.flatMap((track) => follow(track) ?? []);
    if (followed.length < MIN_COARSE_TRACKS) return null;
    const { view, errorsPx } = solvePose(followed, predicted, this.#predictionSigma(predicted), FROM_AFAR);
    return errorsPx.filter((error) => error < GATES_PX.coarse).length >= MIN_COARSE_TRACKS ? view : null;
  }

  /** Align every track from a rough pose, search for more, and solve the pose. @param {View} rough */
  #finish(rough) {
    const follow = this.#follower(rough, 2);
    const kept = this.tracks.flatMap((track) => this.#realign(track, rough, follow) ?? []);
    const matched = kept.filter((track) => track.unmatched === 0).length;
    // After a long gap the camera may be anywhere, and there too a few patches will look right.
    if (rough.frame.timeS - this.view.frame.timeS > LONG_GAP_S && matched < 0.3 * this.tracks.length)
      return false;
    const blurred = 2 * matched < kept.length;
    const lasting = kept.filter((track) => blurred || track.unmatched < MAX_UNMATCHED);
    const tracks = [...lasting, ...this.#search(rough, lasting)];
    const { view, errorsPx, positionSigma } = solvePose(
      tracks,
      rough,
      this.#predictionSigma(rough),
      FROM_NEAR,
    );
    // Blur and a rolling shutter raise all errors together, and the gate widens with them.
    const gatePx = Math.min(Math.max(4 * quantile(errorsPx), GATES_PX.fine), 3 * GATES_PX.fine);
    const inliers = tracks.filter((_, index) => errorsPx[index] < gatePx);
    if (inliers.length < Math.max(MIN_TRACKS, tracks.length / 2)) return false;
    for (const { landmark } of tracks.filter((_, index) => errorsPx[index] >= gatePx))
      noteMiss(landmark, view.frame.timeS);
    this.positionSigma = positionSigma;
    this.#accept(view, inliers);
    return true;
  }

  /** @param {View} view @param {Track[]} tracks */
  #accept(view, tracks) {
    const drifted = this.drift + driftOfStep(this.view, view, this.depth);
    [this.#before, this.view, this.tracks] = [this.view, view, tracks];
    this.depth = 1 / sceneInverseDepth(view, tracks);
    this.drift = Math.min(drifted, Math.max(0.7 * this.drift, sigmaByAnchors(view, tracks)));
    for (const track of tracks) {
      track.landmark.seenS = view.frame.timeS;
      if (track.unmatched === 0) track.landmark.misses = 0;
      track.landmark.refineDepth(view, track);
    }
    const share = tracks.length / this.#tracksAtCorners;
    const sinceS = view.frame.timeS - this.#cornersS;
    if (share < 0.7 || (share < 0.9 && sinceS > 0.3) || sinceS > 1.5) this.#addCorners();
  }

  #addCorners() {
    this.tracks.push(...this.#map.addCorners(this.view, this.tracks).map(atHost));
    this.#tracksAtCorners = this.tracks.length;
    this.#cornersS = this.view.frame.timeS;
  }

  /**
   * Find a track by its host's patch, which does not drift. Failing that, follow it from the last frame, which
   * works through blur, and try the host's patch at half size.
   * @param {Track} track @param {View} view @param {(track: Track) => Track | null} follow
   */
  #realign(track, view, follow) {
    const guess = this.#expected(track, view);
    if (!guess) return null;
    const patch = track.landmark.patchFor(view);
    const sharp = findPatch(patch, view.frame, guess, 0, 0);
    if (fits(sharp, SCORES.aligned, guess, GATES_PX.shift, view)) return matchedAt(track.landmark, sharp, 0);
    const followed = follow(track);
    if (!followed) return null;
    const soft = findPatch(patch, view.frame, followed, 1, 1);
    return fits(soft, SCORES.halfSize, followed, GATES_PX.shift, view)
      ? matchedAt(track.landmark, soft, SIGMAS_PX.halfSize)
      : followed;
  }

  /** A function that finds a track's patch of the last frame in this view. @param {View} view @param {number} top */
  #follower(view, top) {
    const turn = multiply(transpose(this.view.pose.rotation), view.pose.rotation);
    const zoom = this.view.camera.fx / view.camera.fx;
    const warp = [turn[0], turn[1], turn[3], turn[4]].map((value) => zoom * value);
    return (/** @type {Track} */ track) => {
      const guess = this.#expected(track, view);
      const match =
        guess && findPatch({ frame: this.view.frame, pixel: track, warp }, view.frame, guess, top, 1);
      if (!match || !fits(match, SCORES.followed, guess, Infinity, view)) return null;
      return {
        landmark: track.landmark,
        x: match.x,
        y: match.y,
        sigmaPx: SIGMAS_PX.followed,
        unmatched: track.unmatched + 1,
      };
    };
  }

  /** The track's pixel in another view, if it is in sight: its last ray, at its landmark's depth. @param {Track} track @param {View} view */
  #expected({ landmark, x, y }, view) {
    const { camera, pose } = this.view;
    const depth = landmark.scaledIn(pose)[2] / landmark.inverseDepth;
    const point = view.pose.applyInverse(pose.apply(scale(camera.ray(x, y), depth)));
    const pixel = view.camera.project(point);
    return point[2] > 0 && view.camera.contains(pixel) ? pixel : null;
  }

  /** Search for the map's landmarks where nothing as good is tracked. @param {View} view @param {Track[]} tracks */
  #search(view, tracks) {
    const top = this.anchorCount < 2 * MIN_TRACKS ? 2 : 1;
    return this.#map
      .candidates(view, tracks)
      .slice(0, MAX_SEARCHES)
      .flatMap(({ landmark, guess }) => {
        const match = findPatch(landmark.patchFor(view), view.frame, guess, top, 0);
        if (fits(match, SCORES.found, guess, GATES_PX.shift * 2 ** top, view))
          return matchedAt(landmark, match, 0);
        noteMiss(landmark, view.frame.timeS);
        return [];
      });
  }

  /** @param {View} view */
  #predictionSigma(view) {
    return SPEED_SIGMA * this.depth * Math.max(view.frame.timeS - this.view.frame.timeS, 0.03);
  }
}

/**
 * What one step adds to the drift. A long lens drifts also by turning, which sweeps its view over the scene.
 * @param {View} from @param {View} to @param {number} depth
 */
function driftOfStep(from, { camera, pose }, depth) {
  const step = from.pose.inverse().compose(pose);
  const travelled = norm(step.position);
  const swept = Math.hypot(travelled, depth * norm(rotationLog(step.rotation)));
  return DRIFT * (travelled + excessAmbiguity(camera) * swept);
}

/** The position's sigma from the anchors alone. A few in one corner hold it only loosely. @param {View} view @param {Track[]} tracks */
function sigmaByAnchors(view, tracks) {
  const anchors = tracks.filter((track) => track.landmark.isAnchor);
  return anchors.length >= MIN_TRACKS ? solvePose(anchors, view, 1e3, [2]).positionSigma : Infinity;
}

/** @param {Match} match @param {number} score @param {Pixel} guess @param {number} reachPx @param {View} view */
const fits = (match, score, guess, reachPx, view) =>
  match.score > score &&
  (match.x - guess.x) ** 2 + (match.y - guess.y) ** 2 < reachPx ** 2 &&
  view.camera.contains(match, MARGIN_PX);

/** @param {Landmark} landmark @param {Pixel & {sigmaPx: number}} match @param {number} extraPx @returns {Track} */
function matchedAt(landmark, { x, y, sigmaPx }, extraPx) {
  const floorPx = landmark.isAnchor ? SIGMAS_PX.anchor : SIGMAS_PX.own;
  return { landmark, x, y, sigmaPx: Math.sqrt(floorPx ** 2 + (1.5 * sigmaPx) ** 2) + extraPx, unmatched: 0 };
}

/** @param {Landmark} landmark */
const atHost = (landmark) => matchedAt(landmark, { ...landmark.pixel, sigmaPx: 0 }, 0);
