import { encodeJpeg } from "../device/jpeg.js";
import { openXr } from "../device/xr.js";
import { AnchorSlamError } from "../link/errors.js";
import { Uplink } from "../link/uplink.js";
import { OdometryEngine } from "../tracking/odometry_engine.js";

/** @import { Sensors } from "../device/sensors.js" */
/** @import { XrFrame } from "../device/xr.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Listener } from "./source.js" */

/** Uses WebXR's poses as odometry, and sends some of its pictures to the server to place them in the map. */
export class XrSource {
  /** @param {Server} server @param {Sensors} sensors @param {() => boolean} isMetric Whether the map is known to be in metres. */
  constructor(server, sensors, isMetric) {
    this.sensors = sensors;
    this.isMetric = isMetric;
    this.engine = new OdometryEngine(isMetric());
    this.uplink = new Uplink(server, () => performance.now() / 1000);
  }

  /** Rejects if the device or the user declines. @param {Element} overlay @param {Listener} listener @param {AbortSignal} signal */
  async run(overlay, listener, signal) {
    const session = await openXr(overlay, {
      onFrame: (frame) => signal.aborted || this.#track(frame, listener),
      onReset: () => this.engine.reset(),
      onEnd: () => signal.aborted || listener.onStop(new AnchorSlamError("ended", "AR has ended.")),
    });
    const end = () => {
      this.uplink.close();
      session.end().catch(() => {}); // The user may have ended it.
    };
    if (signal.aborted) return end();
    signal.addEventListener("abort", end);
    this.uplink.open();
  }

  /** @param {XrFrame} frame @param {Listener} listener */
  #track({ timeS, camera, pose, read }, listener) {
    const startedMs = performance.now();
    if (this.engine.metric !== this.isMetric()) this.engine.reset(this.isMetric());
    const estimate = this.engine.track(pose, camera, timeS);
    const trackMs = performance.now() - startedMs;
    if (pose && this.uplink.isDue(estimate.state)) {
      const prior = { ...this.sensors.prior(timeS), upInCamera: pose.rotation.slice(3, 6) }; // WebXR's y is up.
      this.uplink
        .send(this.engine.keyframe(camera), async (size) => encodeJpeg(await read(size), size), prior)
        .then((answer) => answer && this.engine.absorb(answer));
    }
    listener.onFrame({ estimate, link: this.uplink.state, picture: null, timeS, trackMs });
  }
}
