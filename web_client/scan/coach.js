// Which frames of a scan are kept, and what the person who walks is told.

import { quantile } from "../geometry/vectors.js";
import { FlowMeter, sharedCorners } from "./flow.js";

/** @import { Frame, Level } from "../tracking/frame.js" */
/** @typedef {"walk" | "sway" | "dark" | "blank" | "fast" | "turning" | "return" | "back"} Advice */

/** The size at which frames are judged. */
export const JUDGED_PIXELS = 320 * 240;

// Lengths are of image motion, in diagonals.
const SPACING = 0.012; // Between kept frames. The builder tracks them, and takes every third or so as a view.
const MIN_GAP_S = 0.06; // So at most 15 frames are kept of 30 a second.
const MAX_GAP_S = 0.4; // The accelerometer is compared with the path, also where that is slow.
const SHARP = 0.9; // A frame below this share of the recent sharpness waits for a better one, for one more spacing.
const RECENT = 9; // Frames.
const BLACK = 8; // The mean grey level below which nothing is kept.
const DARK = 35;
const FAST_PER_S = 0.65; // At an exposure of 1/30 s, it smears a picture over 2% of its diagonal.
const MAX_FOLLOWED_GAP_S = 0.25; // After a longer gap, a lost picture says nothing of the speed.
const MIN_PARALLAX = 0.03; // Hand-held turns mostly give 0.01 to 0.03, and walks 0.04 to 0.3.
const TURNING_STRETCHES = 3; // Without parallax, in a row: about 35 degrees.
const HOLD_S = 1.2; // A warning stays this long, so that it can be read.
const SWAY_S = [4, 9]; // When the user is asked to accelerate.
const RETURN_AFTER_S = 20;
const AWAY = 0.5; // The motion after which the camera has left the start.
const SAME_VIEW = 0.25; // The share of the first frame's corners that a picture from the start shows.
const COMPARE_EVERY_S = 0.3;

export class Coach {
  #flow = new FlowMeter();
  /** @type {{speed: number, sharpness: number}[]} */
  #recent = [];
  /** @type {Frame | null} */
  #first = null;
  #lastS = -Infinity;
  #keptS = -Infinity;
  #sinceKept = 0;
  /** The motion since the camera last saw what it saw first. */
  #sinceStart = 0;
  #flatStretches = 0;
  /** @type {{advice: Advice, untilS: number}} */
  #warning = { advice: "walk", untilS: -Infinity };
  #comparedS = -Infinity;
  /** Whether the scale will have to come from the accelerometer. */
  wantsAcceleration = false;

  /** @param {Frame} frame @returns {{keep: boolean, advice: Advice}} */
  judge(frame) {
    const { step, blank, parallax } = this.#flow.measure(frame);
    const { brightness, sharpness } = lookOf(frame.levels[0]);
    const gapS = frame.timeS - this.#lastS;
    const isSmeared = step === null && !blank && gapS < MAX_FOLLOWED_GAP_S;
    this.#lastS = frame.timeS;
    this.#recent = [
      ...this.#recent.slice(1 - RECENT),
      { speed: isSmeared ? Infinity : (step ?? 0) / gapS, sharpness },
    ];
    this.#sinceKept += step ?? 2 * SPACING;
    this.#sinceStart += step ?? SPACING;
    if (parallax !== null) this.#flatStretches = parallax < MIN_PARALLAX ? this.#flatStretches + 1 : 0;
    const fault = this.#fault(brightness, blank, parallax);
    if (fault) this.#warning = { advice: fault, untilS: frame.timeS + HOLD_S };
    const keep = brightness > BLACK && this.#isDue(frame.timeS, sharpness);
    if (keep) this.#keep(frame);
    return {
      keep,
      advice: frame.timeS < this.#warning.untilS ? this.#warning.advice : this.#nextStep(frame.timeS),
    };
  }

  /** @param {number} brightness @param {boolean} blank @param {number | null} parallax @returns {Advice | null} */
  #fault(brightness, blank, parallax) {
    if (brightness < DARK) return "dark";
    if (quantile(this.#recent.map((each) => each.speed)) > FAST_PER_S) return "fast";
    if (blank) return "blank";
    return parallax !== null && this.#flatStretches >= TURNING_STRETCHES ? "turning" : null;
  }

  /** @param {number} timeS @param {number} sharpness */
  #isDue(timeS, sharpness) {
    const waitedS = timeS - this.#keptS;
    const isSharp = sharpness >= SHARP * quantile(this.#recent.map((each) => each.sharpness));
    return waitedS > MAX_GAP_S || (waitedS > MIN_GAP_S && this.#sinceKept >= (isSharp ? 1 : 2) * SPACING);
  }

  /** @param {Frame} frame */
  #keep(frame) {
    this.#keptS = frame.timeS;
    this.#sinceKept = 0;
    this.#first ??= frame;
    if (frame.timeS < this.#comparedS + COMPARE_EVERY_S) return;
    this.#comparedS = frame.timeS;
    if (sharedCorners(this.#first, frame) >= SAME_VIEW) this.#sinceStart = 0;
  }

  /** @param {number} timeS @returns {Advice} */
  #nextStep(timeS) {
    const filmedS = timeS - (this.#first?.timeS ?? timeS);
    if (this.wantsAcceleration && filmedS > SWAY_S[0] && filmedS < SWAY_S[1]) return "sway";
    if (filmedS < RETURN_AFTER_S) return "walk";
    return this.#sinceStart < AWAY ? "back" : "return";
  }
}

/** The mean grey level, and the mean square of the Laplacian. @param {Level} level */
function lookOf({ data, width }) {
  let sum = 0;
  let squares = 0;
  let count = 0;
  for (let at = width + 1; at < data.length - width - 1; at += 3, count++) {
    sum += data[at];
    squares += (4 * data[at] - data[at - 1] - data[at + 1] - data[at - width] - data[at + width]) ** 2;
  }
  return { brightness: sum / count, sharpness: squares / count };
}
