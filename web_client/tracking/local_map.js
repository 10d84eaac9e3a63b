import { quantile } from "../geometry/vectors.js";
import { detectCorners, Grid } from "./corners.js";
import { Landmark } from "./landmark.js";

/** @import { View } from "./landmark.js" */
/** @import { Pixel } from "./patches.js" */
/** @import { Observation } from "./pose_solver.js" */

export const MARGIN_PX = 7; // A patch must lie this far inside the picture.
const MAX_TRACKS = 260; // Bounds a frame's time.
const MAX_HOSTS = 40; // Each keeps a frame of 400 kB alive.
const MAX_LANDMARKS = 2000;
const MAX_MISSES = 6; // Failed searches in a row, after which a landmark is forgotten.
const RETRY_S = 0.1; // The pause after a first failed search. It doubles with each further one.

/** The landmarks that the tracker may look for: the server's anchors, and points of its own. */
export class LocalMap {
  /** The newest first. @type {Landmark[]} */
  landmarks = [];

  /** Add landmarks, and forget those that are of least use. @param {Landmark[]} fresh @param {Observation[]} tracks */
  add(fresh, tracks) {
    const tracked = new Set(tracks.map((track) => track.landmark));
    const useful = this.landmarks.filter(
      (old) => tracked.has(old) || (old.hasDepth && old.misses < MAX_MISSES),
    );
    const byUse = [...fresh, ...useful.sort((a, b) => b.seenS - a.seenS)].slice(0, MAX_LANDMARKS);
    const hosts = new Set([...new Set(byUse.map((landmark) => landmark.host))].slice(0, MAX_HOSTS));
    this.landmarks = byUse
      .filter((landmark) => hosts.has(landmark.host))
      .sort((a, b) => b.host.frame.timeS - a.host.frame.timeS);
  }

  /**
   * Make landmarks of the corners that a view has where nothing is tracked. Each starts at its neighbours' depth.
   * @param {View} view @param {Observation[]} tracks
   */
  addCorners(view, tracks) {
    const known = tracks.filter((track) => track.landmark.hasDepth);
    const neighbours = known.length >= 10 ? known : tracks;
    const typical = sceneInverseDepth(view, neighbours);
    const corners = detectCorners(view.frame, tracks).slice(0, Math.max(MAX_TRACKS - tracks.length, 0));
    const fresh = corners.map(({ x, y }) => {
      const gap = (/** @type {Pixel} */ other) => (other.x - x) ** 2 + (other.y - y) ** 2;
      const nearest = neighbours.reduce((a, b) => (gap(b) < gap(a) ? b : a));
      const guess = Math.sqrt(inverseDepthIn(view, nearest.landmark) * typical);
      return new Landmark(view, { x, y }, view.camera.ray(x, y), guess, false);
    });
    this.add(fresh, tracks);
    return fresh;
  }

  /**
   * The landmarks worth searching for in a view: at most one in each grid cell that has no track of its rank.
   * @param {View} view @param {Observation[]} tracks
   */
  candidates(view, tracks) {
    const grid = new Grid(view.frame);
    const tracked = new Set(tracks.map((track) => track.landmark));
    const ranks = new Uint8Array(grid.size);
    for (const track of tracks)
      ranks[grid.cell(track)] = Math.max(ranks[grid.cell(track)], rank(track.landmark));
    /** @type {Map<number, {landmark: Landmark, guess: Pixel}>} */
    const chosen = new Map();
    for (const landmark of this.landmarks) {
      if (!landmark.hasDepth || landmark.searchAfterS > view.frame.timeS || tracked.has(landmark)) continue;
      const guess = landmark.pixelIn(view);
      if (!guess || !view.camera.contains(guess, MARGIN_PX) || ranks[grid.cell(guess)] >= rank(landmark))
        continue;
      ranks[grid.cell(guess)] = rank(landmark);
      chosen.set(grid.cell(guess), { landmark, guess });
    }
    return [...chosen.values()];
  }
}

/** Note that a landmark was not where it should be. It is sought ever more rarely. @param {Landmark} landmark @param {number} timeS */
export function noteMiss(landmark, timeS) {
  landmark.searchAfterS = timeS + RETRY_S * 2 ** landmark.misses++;
}

/** The median inverse depth of what a view tracks. @param {View} view @param {{landmark: Landmark}[]} tracks */
export const sceneInverseDepth = (view, tracks) =>
  quantile(tracks.map(({ landmark }) => inverseDepthIn(view, landmark)));

/** @param {View} view @param {Landmark} landmark */
const inverseDepthIn = (view, landmark) =>
  landmark.inverseDepth / Math.max(landmark.scaledIn(view.pose)[2], 0.05);

/** Anchors rank above points with a known depth, and those above the rest. @param {Landmark} landmark */
const rank = (landmark) => (landmark.isAnchor ? 3 : landmark.hasDepth ? 2 : 1);
