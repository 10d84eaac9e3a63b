// What a session needs of a source of tracked frames. camera_source.js and xr_source.js are the two that there are.

/** @import { AnchorSlamError } from "../link/errors.js" */
/** @import { LinkState } from "../link/uplink.js" */
/** @import { Estimate } from "../tracking/engine.js" */

/**
 * What a source says of each frame.
 * @typedef {object} Report
 * @property {Estimate} estimate
 * @property {LinkState} link
 * @property {ImageBitmap | null} picture
 * @property {number} timeS
 * @property {number} trackMs
 */

/**
 * A source runs until the signal that it was given is aborted. After that it calls none of these.
 * @typedef {object} Listener
 * @property {(report: Report) => void} onFrame
 * @property {() => void} onPause
 * @property {(error: AnchorSlamError) => void} onStop
 */

/** The version of the messages between the camera source and its worker, which may come from different releases. */
export const WORKER_PROTOCOL = 1;
