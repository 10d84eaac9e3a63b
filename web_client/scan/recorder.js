// Turning the camera's pictures and the phone's sensors into a scan.

import { screenAngleDeg } from "../device/attitude.js";
import { encodeJpeg } from "../device/jpeg.js";
import { within } from "../geometry/camera.js";
import { toQuaternion } from "../geometry/vectors.js";
import { Frame, toGrey } from "../tracking/frame.js";
import { Coach, JUDGED_PIXELS } from "./coach.js";

/** @import { Sensors } from "../device/sensors.js" */
/** @import { Advice } from "./coach.js" */
/** @import { Shot } from "./source.js" */
/** @import { FrameUpload } from "./upload.js" */

const QUALITY = 0.85;
const RESUME_GAP_S = 5; // After what an earlier page sent, with room for a request of its that is still under way.
const MIN_JUDGED_GAP_S = 0.025; // A camera of 60 frames a second has every other one judged.

export class Recorder {
  #context = /** @type {OffscreenCanvasRenderingContext2D} */ (
    new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true })
  );
  #listening = new AbortController();
  #screenDeg = screenAngleDeg();
  #judgedS = -Infinity;
  /** From the page's clock to the scan's. */
  #shiftS;
  #coach;

  /** @param {FrameUpload} upload @param {Sensors} sensors @param {boolean} hasPoses */
  constructor(upload, sensors, hasPoses) {
    this.upload = upload;
    this.sensors = sensors;
    this.#coach = new Coach();
    const { lastS } = upload.scan;
    this.#shiftS = (lastS ? lastS + RESUME_GAP_S : 0) - performance.now() / 1000;
    /** @param {DeviceMotionEvent} event */
    const onMotion = (event) => {
      if (this.#record(event) && !hasPoses) this.#coach.wantsAcceleration = true;
    };
    addEventListener("devicemotion", onMotion, { signal: this.#listening.signal });
  }

  stop() {
    this.#listening.abort();
    this.upload.end();
  }

  /**
   * Keep the picture if it is due. Returns what to tell the user, or null if that has not changed.
   * @param {Shot} shot @returns {Advice | "turned" | "full" | null}
   */
  take(shot) {
    if (screenAngleDeg() !== this.#screenDeg) return "turned"; // One scan has one mounting of camera and sensors.
    if (this.upload.isFull) return "full";
    if (shot.timeS < this.#judgedS + MIN_JUDGED_GAP_S) return null;
    this.#judgedS = shot.timeS;
    const { keep, advice } = this.#coach.judge(this.#small(shot));
    if (keep)
      this.upload.addFrame(
        this.#entry(shot),
        encodeJpeg(shot.picture, shot.size, { grey: false, quality: QUALITY }),
      );
    return advice;
  }

  /** @param {Shot} shot */
  #small({ picture, size, timeS }) {
    const { width, height } = within(size, JUDGED_PIXELS);
    const { canvas } = this.#context;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    this.#context.drawImage(picture, 0, 0, width, height);
    return new Frame(toGrey(this.#context.getImageData(0, 0, width, height)), timeS);
  }

  /** @param {Shot} shot */
  #entry({ size, timeS, camera, pose }) {
    const { gps, accuracyM } = this.sensors.prior(timeS);
    return {
      timeS: timeS + this.#shiftS,
      ...size,
      screenDeg: this.#screenDeg,
      pinhole: camera && { fx: camera.fx, fy: camera.fy, cx: camera.cx, cy: camera.cy },
      pose: pose && [...pose.position, ...toQuaternion(pose.rotation)],
      location: gps && accuracyM ? { ...gps, accuracyM } : undefined,
    };
  }

  /** Returns whether the event had a whole reading. A desktop's has none. @param {DeviceMotionEvent} event */
  #record({ timeStamp, accelerationIncludingGravity: force, rotationRate: rate }) {
    const values = [force?.x, force?.y, force?.z, rate?.alpha, rate?.beta, rate?.gamma];
    if (!values.every(Number.isFinite)) return false;
    this.upload.addReading([timeStamp / 1000 + this.#shiftS, ...values.map(Number)]);
    return true;
  }
}
