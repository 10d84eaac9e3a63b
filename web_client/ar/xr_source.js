import { byId } from "../content/dom.js";
import { Uplink } from "../link/uplink.js";
import { OdometryEngine } from "../tracking/odometry_engine.js";
import { encodeJpeg } from "./jpeg.js";
import { cameraOfView, poseOfView, topDown } from "./xr_conventions.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Listener } from "./screen.js" */
/** @import { Sensors } from "./sensors.js" */

/** Whether the browser has immersive AR with camera access, as Chrome on Android has. */
export async function hasXr() {
  const binding = /** @type {any} */ (globalThis).XRWebGLBinding;
  return Boolean(
    binding?.prototype.getCameraImage &&
      (await navigator.xr?.isSessionSupported("immersive-ar").catch(() => false)),
  );
}

/** Uses WebXR's poses as odometry. The browser shows the camera, and the page lies over it as a DOM overlay. */
export class XrSource {
  /** @type {Camera | null} */
  #camera = null;

  /** @param {Server} server @param {Sensors} sensors @param {Listener} listener @param {boolean} metric Whether the map is in metres. */
  constructor(server, sensors, listener, metric) {
    this.sensors = sensors;
    this.listener = listener;
    this.engine = new OdometryEngine(metric);
    this.uplink = new Uplink(server, () => performance.now() / 1000);
  }

  /** Rejects if the device or the user declines. */
  async start() {
    const features = {
      requiredFeatures: ["camera-access", "dom-overlay"],
      domOverlay: { root: byId("screen") },
    };
    const session = await /** @type {XRSystem} */ (navigator.xr).requestSession("immersive-ar", features);
    try {
      await this.#run(session);
    } catch (error) {
      await session.end();
      throw error;
    }
    session.addEventListener("end", () => {
      this.uplink.close();
      this.listener.onStop("ended");
    });
  }

  /** @param {XRSession} session */
  async #run(session) {
    const gl = /** @type {WebGLRenderingContext} */ (
      document.createElement("canvas").getContext("webgl", { xrCompatible: true })
    );
    const baseLayer = new XRWebGLLayer(session, gl);
    session.updateRenderState({ baseLayer });
    const binding = /** @type {any} */ (new XRWebGLBinding(session, gl));
    const space = await session.requestReferenceSpace("local");
    space.addEventListener("reset", () => this.engine.reset());
    this.uplink.open();
    /** @type {XRFrameRequestCallback} */
    const onFrame = (timeMs, frame) => {
      session.requestAnimationFrame(onFrame);
      // The camera shows only on frames in which the layer is drawn to.
      gl.bindFramebuffer(gl.FRAMEBUFFER, baseLayer.framebuffer);
      gl.clear(gl.COLOR_BUFFER_BIT);
      this.#track(frame.getViewerPose(space), timeMs / 1000, (picture) =>
        readTexture(gl, binding.getCameraImage(picture), picture),
      );
    };
    session.requestAnimationFrame(onFrame);
  }

  /** @param {XRViewerPose | undefined} viewer @param {number} timeS @param {(picture: {width: number, height: number}) => OffscreenCanvas} read */
  #track(viewer, timeS, read) {
    const startedMs = performance.now();
    /** @type {(XRView & {camera?: {width: number, height: number}}) | undefined} */
    const view = viewer?.views[0];
    const picture = view?.camera;
    if (view && picture) this.#camera = cameraOfView(view.projectionMatrix, picture);
    if (!this.#camera) return;
    const local = view && !viewer?.emulatedPosition ? poseOfView(view.transform.matrix) : null;
    const estimate = this.engine.track(local, this.#camera, timeS);
    this.listener.onFrame({ estimate, link: this.uplink.state, trackMs: performance.now() - startedMs });
    if (local && picture && this.uplink.isDue(estimate.state)) {
      const pixels = read(picture); // The texture lasts only for this frame.
      const prior = { ...this.sensors.prior(timeS), upInCamera: local.rotation.slice(3, 6) }; // WebXR's y is up.
      this.uplink
        .send(this.engine.keyframe(this.#camera), (size) => encodeJpeg(pixels, size), prior)
        .then((answer) => answer && this.engine.absorb(answer));
    }
  }
}

/** @param {WebGLRenderingContext} gl @param {WebGLTexture} texture @param {{width: number, height: number}} size */
function readTexture(gl, texture, { width, height }) {
  const framebuffer = gl.createFramebuffer();
  const pixels = new Uint8Array(4 * width * height);
  gl.bindFramebuffer(gl.FRAMEBUFFER, framebuffer);
  gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, 0);
  gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
  gl.deleteFramebuffer(framebuffer);
  const canvas = new OffscreenCanvas(width, height);
  canvas.getContext("2d")?.putImageData(new ImageData(topDown(pixels, height), width), 0, 0);
  return canvas;
}
