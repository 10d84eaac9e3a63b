import { within } from "../geometry/camera.js";
import { asApiError, call } from "./api.js";
import { decodeAnswer, encodeKeyframe } from "./messages.js";

/** @import { Pose } from "../geometry/pose.js" */
/** @import { Estimate, Keyframe } from "../tracking/engine.js" */
/** @import { ApiError, Server } from "./api.js" */
/** @import { Answer, Prior } from "./messages.js" */

/** @typedef {(size: {width: number, height: number}) => Promise<Uint8Array>} Encoder Gives the keyframe as a JPEG of a size. */
/** @typedef {{reason: string, status: number | null, message: string}} LinkState `status` is that of a failure, 0 for silence. */

const WINDOW = 8; // The poses that the server uses.
const BYTES = { perS: 80_000, burst: 50_000, besidesImage: 3000 }; // The upload budget: a token bucket.
const PIXELS = { most: 200_000, least: 60_000 }; // The server would shrink anything much larger.
const INTERVALS_S = { searching: 0, lost: 0, coasting: 0.2, tracking: 0.5 }; // Between keyframes, by the tracker's state.
const SILENCE_S = 2.5; // After this long with no answer the user is told.
const TIMEOUT_S = 12; // After this long the session is given up, and a new one opened.

/** A session on the server: when to send the next keyframe, how large, and starting again after a failure. */
export class Uplink {
  /** @type {Promise<string> | null} */
  #handle = null;
  /** @type {Map<number, Pose>} */
  #poses = new Map();
  /** @type {ApiError | null} */
  #failure = null;
  #localMapId = 0;
  #keyframeId = 0;
  #inFlight = false;
  #sentS = -Infinity;
  #notBeforeS = 0;
  #paidUntilS = -Infinity;
  #pixels = PIXELS.most;
  #failures = 0;
  #reason = "";

  /** @param {Server} server @param {() => number} clock In seconds. */
  constructor(server, clock) {
    this.server = server;
    this.clock = clock;
  }

  /** @returns {LinkState} */
  get state() {
    const silent = this.#inFlight && this.clock() - this.#sentS > SILENCE_S;
    return {
      reason: this.#reason,
      status: this.#failure?.status ?? (silent ? 0 : null),
      message: this.#failure?.message ?? "",
    };
  }

  /** Whether to send a keyframe now. There is one request in the server at a time. @param {Estimate["state"]} state */
  isDue(state) {
    const affordableS = this.#paidUntilS - BYTES.burst / BYTES.perS;
    return (
      !this.#inFlight &&
      this.clock() >= Math.max(this.#sentS + INTERVALS_S[state], this.#notBeforeS, affordableS)
    );
  }

  /** Open the session ahead of the first keyframe, which saves that a round trip. */
  open() {
    this.#handle ??= call(this.server, "sessions").then((answer) => answer.handle);
    this.#handle.catch(() => {}); // `send` reports it.
    return this.#handle;
  }

  /** End the session. The next keyframe opens another. */
  async close() {
    const closing = this.#handle;
    this.#handle = null;
    this.#poses.clear();
    await closing
      ?.then((handle) => call(this.server, `sessions/${handle}`, {}, { method: "DELETE" }))
      .catch(() => {});
  }

  /** The answer, or null after a failure, which `state` then tells of. @param {Keyframe} keyframe @param {Encoder} encode @param {Prior} prior */
  async send(keyframe, encode, prior) {
    this.#inFlight = true;
    this.#sentS = this.clock();
    try {
      const answer = await this.#exchange(keyframe, encode, prior);
      this.#failure = null;
      this.#failures = 0;
      this.#reason = answer.reason;
      this.#notBeforeS = this.#sentS + answer.minIntervalS;
      return answer;
    } catch (cause) {
      const error = asApiError(cause);
      this.close();
      const expired = error.status === 410 && this.#failures === 0; // As after a spell in the background.
      this.#failure = expired ? null : error;
      this.#notBeforeS = this.clock() + (expired ? 0 : Math.min(0.25 * 2 ** this.#failures, 2));
      this.#failures++;
      return null;
    } finally {
      this.#inFlight = false;
    }
  }

  /** @param {Keyframe} keyframe @param {Encoder} encode @param {Prior} prior @returns {Promise<Answer>} */
  async #exchange(keyframe, encode, prior) {
    const size = within(keyframe.camera, this.#pixels);
    const [jpeg, handle] = await Promise.all([inTime(encode(size)), this.open()]);
    if (keyframe.localMapId !== this.#localMapId) this.#poses.clear();
    this.#localMapId = keyframe.localMapId;
    this.#poses = new Map([...this.#poses.set(++this.#keyframeId, keyframe.localFromCamera)].slice(-WINDOW));
    const request = encodeKeyframe(this.#keyframeId, keyframe, this.#poses, { jpeg, ...size }, prior);
    const startedS = this.clock();
    this.#paidUntilS =
      Math.max(this.#paidUntilS, startedS) + (request.image.jpeg.length + BYTES.besidesImage) / BYTES.perS;
    const answer = decodeAnswer(
      await call(this.server, `sessions/${handle}/track`, request, { timeoutS: TIMEOUT_S }),
    );
    // Pictures shrink on a link that takes over a second to carry them, and grow again on a quick one.
    const transitS = this.clock() - startedS - answer.serverS;
    const change = transitS > 1.2 ? 0.75 : transitS < 0.7 ? 1.2 : 1;
    this.#pixels = Math.min(Math.max(change * this.#pixels, PIXELS.least), PIXELS.most);
    return answer;
  }
}

/** The encoder's result, or a rejection if it takes as long as a call may. @param {Promise<Uint8Array>} encoding @returns {Promise<Uint8Array>} */
function inTime(encoding) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => reject(new Error("the picture was not encoded in time")),
      1000 * TIMEOUT_S,
    );
    encoding.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
