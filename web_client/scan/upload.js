// Sending a scan while it is made, or a video in pieces. A piece is sent again until the server has stored it.

import { asApiError, call } from "../link/api.js";
import { toBase64 } from "../link/messages.js";
import { isPassing, post, sleep } from "../places/api.js";

/** @import { ApiError, Server } from "../link/api.js" */
/** @import { Scan } from "../places/api.js" */

const SEND_EVERY_S = 0.3;
const MAX_FRAMES = 10; // Of one request: about a megabyte.
const MAX_READINGS = 5000;
const MAX_WAITING_FRAMES = 900; // A minute's worth, and about 100 MB of the phone's memory.
const VIDEO_PIECE_BYTES = 2 ** 20;
const TIMEOUT_S = 60;
const RETRY_S = 1;

/**
 * Make a call until it succeeds, or until the server refuses it for good.
 * @template T @param {() => Promise<T>} attempt
 * @param {(failure: ApiError | null) => void} onTrouble Told of each failure, and with null of the success.
 */
export async function persist(attempt, onTrouble) {
  for (;;) {
    try {
      const answer = await attempt();
      onTrouble(null);
      return answer;
    } catch (error) {
      const failure = asApiError(error);
      if (!isPassing(failure)) throw failure;
      onTrouble(failure);
      await sleep(RETRY_S);
    }
  }
}

/** The frames and readings that the server has yet to acknowledge. */
export class FrameUpload {
  /** @type {Promise<object>[]} */
  #frames = [];
  /** @type {number[][]} */
  #motion = [];
  #ended = false;
  /** Why nothing gets through just now. @type {ApiError | null} */
  trouble = null;

  /** @param {Server} server @param {Scan} scan */
  constructor(server, scan) {
    this.server = server;
    /** As of the last acknowledgement. */
    this.scan = scan;
    /** Resolves once all is stored after `end`. Rejects if the server takes no more, as at a limit. */
    this.done = this.#send();
  }

  get waiting() {
    return this.#frames.length;
  }

  get isFull() {
    return this.waiting >= MAX_WAITING_FRAMES;
  }

  /** @param {object} entry @param {Promise<Uint8Array>} jpeg */
  addFrame(entry, jpeg) {
    this.#frames.push(jpeg.then((bytes) => ({ ...entry, jpeg: toBase64(bytes) })));
  }

  /** @param {number[]} reading */
  addReading(reading) {
    if (!this.isFull) this.#motion.push(reading);
  }

  end() {
    this.#ended = true;
  }

  async #send() {
    while (!this.#ended || this.waiting || this.#motion.length) {
      if (!this.#ended && this.waiting < MAX_FRAMES) await sleep(SEND_EVERY_S);
      const motion = this.#motion.slice(0, MAX_READINGS);
      const frames = await Promise.all(this.#frames.slice(0, MAX_FRAMES));
      if (!frames.length && !motion.length) continue;
      this.scan = await persist(
        () => call(this.server, `scans/${this.scan.id}/frames`, { frames, motion }, { timeoutS: TIMEOUT_S }),
        (failure) => {
          this.trouble = failure;
        },
      );
      this.#frames.splice(0, frames.length);
      this.#motion.splice(0, motion.length);
    }
  }
}

/**
 * Send what the server lacks of a video.
 * @param {Server} server @param {Scan} scan @param {File} file
 * @param {(received: number, failure: ApiError | null) => void} onProgress
 */
export async function uploadVideo(server, scan, file, onProgress) {
  let received = scan.videoReceived;
  while (received < file.size) {
    // Read first, so that a file which has gone is not taken for a lost connection.
    const piece = new Blob([await file.slice(received, received + VIDEO_PIECE_BYTES).arrayBuffer()]);
    await persist(
      () => post(server, `scans/${scan.id}/video/${received}`, piece),
      (failure) => onProgress(received, failure),
    );
    received += piece.size;
  }
}
