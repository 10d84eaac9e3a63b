import { byId, contextOf } from "../content/dom.js";
import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";

/** @import { Server } from "../link/api.js" */
/** @import { Listener, Report } from "./screen.js" */
/** @import { Sensors } from "../device/sensors.js" */

const CONSTRAINTS = {
  facingMode: "environment",
  width: { ideal: 1280 },
  height: { ideal: 960 },
  frameRate: { ideal: 30 },
};
const WORKER_TIMEOUT_MS = 30_000; // For one frame. The first also waits for the worker's modules to load.

/** Feeds the camera's frames to the worker, and shows each when it comes back, so that picture and pose belong together. */
export class CameraSource {
  #video = /** @type {HTMLVideoElement} */ (byId("video"));
  #context = contextOf(byId("picture"));
  #grabber = new OffscreenCanvas(1, 1);
  #worker = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
  /** @type {MediaStream | null} */
  #stream = null;
  /** The time of the newest frame, if the worker has yet to be given it. @type {number | null} */
  #waitingS = null;
  /** Runs while the worker has a frame, and fires if the worker hangs or the browser has killed it. */
  #watchdog = 0;
  #facesUser = false;

  /** @param {Server} server @param {Sensors} sensors @param {Listener} listener */
  constructor(server, sensors, listener) {
    this.server = server;
    this.sensors = sensors;
    this.listener = listener;
    this.#worker.onmessage = ({ data }) => this.#show(data);
    this.#worker.onerror = () => listener.onStop("crashed");
  }

  /** Rejects as getUserMedia does. */
  async start() {
    this.stop();
    this.#worker.postMessage({ open: this.server });
    const stream = await navigator.mediaDevices.getUserMedia({ video: CONSTRAINTS });
    this.#release();
    const [track] = stream.getVideoTracks();
    track.onended = () => this.listener.onStop("interrupted");
    this.#facesUser = track.getSettings().facingMode === "user"; // The sensors' axes are taken for the rear camera.
    this.#stream = this.#video.srcObject = stream;
    this.#watch(stream);
    await this.#video.play();
  }

  /** Give up the camera and the session. The tracker keeps its map, and may carry on where it was. */
  stop() {
    this.#release();
    this.#worker.postMessage({ close: true });
  }

  #release() {
    for (const track of this.#stream?.getTracks() ?? []) track.stop();
    this.#stream = this.#waitingS = null;
  }

  /** @param {MediaStream} stream */
  #watch(stream) {
    this.#video.requestVideoFrameCallback((nowMs, { captureTime }) => {
      if (stream !== this.#stream) return;
      this.#watch(stream);
      // Some browsers give no capture time, or one on another clock.
      this.#waitingS = (captureTime && Math.abs(nowMs - captureTime) < 1000 ? captureTime : nowMs) / 1000;
      this.#feed();
    });
  }

  /** Hand the newest frame over, if the worker is free. Frames are dropped rather than queued. */
  #feed() {
    const timeS = this.#waitingS;
    const { videoWidth: width, videoHeight: height } = this.#video;
    if (this.#watchdog || timeS === null || !width) return;
    this.#waitingS = null;
    this.#watchdog = window.setTimeout(() => this.#onSilence(), WORKER_TIMEOUT_MS);
    // By a canvas, since not every browser's createImageBitmap turns a video upright.
    if (this.#grabber.width !== width || this.#grabber.height !== height)
      Object.assign(this.#grabber, { width, height });
    this.#grabber.getContext("2d", { alpha: false })?.drawImage(this.#video, 0, 0);
    const picture = this.#grabber.transferToImageBitmap();
    const prior = this.sensors.prior(timeS);
    const sensed = this.#facesUser
      ? { attitude: null, prior: { gps: prior.gps, accuracyM: prior.accuracyM } }
      : { attitude: this.sensors.attitudes.at(timeS), prior };
    this.#worker.postMessage({ picture, timeS, ...sensed }, [picture]);
  }

  /** A tab in the background is frozen with its worker, so only silence while the camera runs counts. */
  #onSilence() {
    this.#watchdog = 0;
    if (this.#stream) this.listener.onStop("crashed");
  }

  /** @param {Report & {picture: ImageBitmap}} result */
  #show({ picture, estimate, ...rest }) {
    clearTimeout(this.#watchdog);
    this.#watchdog = 0;
    this.#feed();
    const { canvas } = this.#context;
    if (canvas.width !== picture.width || canvas.height !== picture.height)
      Object.assign(canvas, { width: picture.width, height: picture.height });
    this.#context.drawImage(picture, 0, 0);
    picture.close();
    const pose = estimate.pose && new Pose(estimate.pose.rotation, estimate.pose.position); // Messages carry no methods.
    if (this.#stream)
      this.listener.onFrame({
        ...rest,
        estimate: { ...estimate, pose, camera: new Camera(estimate.camera) },
      });
  }
}
