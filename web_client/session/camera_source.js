import { VideoFrames } from "../device/camera.js";
import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import { AnchorSlamError } from "../link/errors.js";
import { startWorker } from "./worker_start.js";

/** @import { Sensors } from "../device/sensors.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Listener, Report } from "./source.js" */

const WORKER_TIMEOUT_MS = 30_000; // For one frame.

/** Feeds a video's frames to the worker, and reports each when it comes back, so that picture and pose belong together. */
export class CameraSource {
  #grabber = new OffscreenCanvas(1, 1);
  /** It outlasts a run, so that after a pause the tracker may carry on where it was. @type {Promise<Worker> | null} */
  #worker = null;
  /** @type {{worker: Worker, frames: VideoFrames, listener: Listener, facesUser: boolean} | null} */
  #run = null;
  /** The time of the newest frame, if the worker has yet to be given it. @type {number | null} */
  #waitingS = null;
  /** Runs while the worker has a frame, and fires if the worker hangs or the browser has killed it. */
  #watchdog = 0;
  /** Whether the frame that the worker has is from before a pause or a stop. */
  #isStale = false;
  /** The picture of the last report. @type {ImageBitmap | null} */
  #shown = null;

  /** @param {Server} server @param {Sensors} sensors */
  constructor(server, sensors) {
    this.server = server;
    this.sensors = sensors;
    this.#readyWorker().catch(() => {}); // It loads while the user reads the page. `run` tries again.
  }

  /** @param {MediaStream | HTMLVideoElement} camera @param {Listener} listener @param {AbortSignal} signal */
  async run(camera, listener, signal) {
    const worker = await this.#readyWorker();
    if (signal.aborted) return;
    const frames = new VideoFrames(camera, {
      onFrame: (_, timeS) => {
        this.#waitingS = timeS;
        this.#feed();
      },
      onPause: () => {
        this.#dropFrames();
        listener.onPause();
      },
      onEnd: () => listener.onStop(new AnchorSlamError("camera-unavailable", "The camera has stopped.")),
    });
    const { facingMode, deviceId } = frames.track?.getSettings() ?? {};
    this.#run = { worker, frames, listener, facesUser: facingMode === "user" };
    worker.postMessage({ open: this.server, lens: deviceId ?? frames.track?.id ?? frames.video.currentSrc });
    signal.addEventListener("abort", () => {
      this.#run = null;
      this.#dropFrames();
      frames.close();
      worker.postMessage({ close: true });
    });
  }

  /** End the worker. The next run starts another. */
  close() {
    this.#worker?.then((worker) => worker.postMessage({ close: true, quit: true })).catch(() => {});
    this.#worker = null;
    clearTimeout(this.#watchdog);
    this.#watchdog = 0;
  }

  #readyWorker() {
    this.#worker ??= startWorker(this.server).then(
      (worker) => {
        worker.onmessage = ({ data }) => this.#report(data);
        worker.onerror = () => this.#crash(worker);
        return worker;
      },
      (error) => {
        this.#worker = null;
        throw error;
      },
    );
    return this.#worker;
  }

  #dropFrames() {
    this.#waitingS = null;
    this.#isStale = true;
  }

  /** Hand the newest frame over, if the worker is free. Frames are dropped rather than queued. */
  #feed() {
    const timeS = this.#waitingS;
    if (!this.#run || this.#watchdog || timeS === null) return;
    const { worker, frames, facesUser } = this.#run;
    const { videoWidth: width, videoHeight: height } = frames.video;
    if (!width) return;
    this.#waitingS = null;
    this.#isStale = false;
    this.#watchdog = window.setTimeout(() => this.#crash(worker), WORKER_TIMEOUT_MS);
    // By a canvas, since not every browser's createImageBitmap turns a video upright.
    if (this.#grabber.width !== width || this.#grabber.height !== height)
      Object.assign(this.#grabber, { width, height });
    this.#grabber.getContext("2d", { alpha: false })?.drawImage(frames.video, 0, 0);
    const picture = this.#grabber.transferToImageBitmap();
    const prior = this.sensors.prior(timeS);
    const sensed = facesUser // The sensors' axes are taken for the rear camera.
      ? { attitude: null, prior: { gps: prior.gps, accuracyM: prior.accuracyM } }
      : { attitude: this.sensors.attitudes.at(timeS), prior };
    worker.postMessage({ picture, timeS, ...sensed }, [picture]);
  }

  /** @param {Worker} worker */
  #crash(worker) {
    worker.terminate();
    this.close();
    this.#run?.listener.onStop(
      new AnchorSlamError("crashed", "Tracking has stopped. This browser may be too old, or out of memory."),
    );
  }

  /** @param {Report & {picture: ImageBitmap}} report */
  #report(report) {
    const isStale = this.#isStale;
    clearTimeout(this.#watchdog);
    this.#watchdog = 0;
    this.#feed();
    if (isStale) return report.picture.close();
    this.#shown?.close();
    this.#shown = report.picture;
    const { pose, camera } = report.estimate; // Messages carry no methods.
    const revived = { pose: pose && new Pose(pose.rotation, pose.position), camera: new Camera(camera) };
    this.#run?.listener.onFrame({ ...report, estimate: { ...report.estimate, ...revived } });
  }
}
