import { byId } from "../content/dom.js";
import { encodeJpeg } from "../device/jpeg.js";
import { openXr } from "../device/xr.js";
import { Uplink } from "../link/uplink.js";
import { OdometryEngine } from "../tracking/odometry_engine.js";

/** @import { Server } from "../link/api.js" */
/** @import { Listener } from "./screen.js" */
/** @import { Sensors } from "../device/sensors.js" */

/** Uses WebXR's poses as odometry. The browser shows the camera, and the page lies over it as a DOM overlay. */
export class XrSource {
  /** @param {Server} server @param {Sensors} sensors @param {Listener} listener @param {boolean} metric Whether the map is in metres. */
  constructor(server, sensors, listener, metric) {
    this.sensors = sensors;
    this.listener = listener;
    this.engine = new OdometryEngine(metric);
    this.uplink = new Uplink(server, () => performance.now() / 1000);
  }

  /** Rejects if the device or the user declines. */
  async start() {
    await openXr(byId("screen"), {
      onFrame: (frame) => this.#track(frame),
      onReset: () => this.engine.reset(),
      onEnd: () => {
        this.uplink.close();
        this.listener.onStop("ended");
      },
    });
    this.uplink.open();
  }

  /** @param {import("../device/xr.js").XrFrame} frame */
  #track({ timeS, camera, pose, read }) {
    const startedMs = performance.now();
    const estimate = this.engine.track(pose, camera, timeS);
    this.listener.onFrame({ estimate, link: this.uplink.state, trackMs: performance.now() - startedMs });
    if (!pose || !this.uplink.isDue(estimate.state)) return;
    const prior = { ...this.sensors.prior(timeS), upInCamera: pose.rotation.slice(3, 6) }; // WebXR's y is up.
    this.uplink
      .send(this.engine.keyframe(camera), async (size) => encodeJpeg(await read(size), size), prior)
      .then((answer) => answer && this.engine.absorb(answer));
  }
}
