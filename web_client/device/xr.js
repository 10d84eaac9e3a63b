// Immersive AR with camera access: WebXR's poses in our conventions, and its pictures.

import { cameraOfProjection, poseOfMatrix } from "../geometry/opengl.js";
import { PictureReader } from "./xr_pictures.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Pose } from "../geometry/pose.js" */

/**
 * @typedef {object} XrFrame
 * @property {number} timeS
 * @property {Camera} camera
 * @property {Pose | null} pose localFromCamera, in metres with y up. Null while the device is lost, and has no picture.
 * @property {(size: {width: number, height: number}) => Promise<OffscreenCanvas>} read The picture. Call it within `onFrame`.
 */

/**
 * @typedef {object} XrListener
 * @property {(frame: XrFrame) => void} onFrame
 * @property {() => void} onReset The local frame has moved, so later poses do not go with earlier ones.
 * @property {() => void} onEnd
 */

/** Whether the browser has immersive AR with camera access, as Chrome on Android has. */
export async function hasXr() {
  const binding = /** @type {any} */ (globalThis).XRWebGLBinding;
  return Boolean(
    binding?.prototype.getCameraImage &&
      (await navigator.xr?.isSessionSupported("immersive-ar").catch(() => false)),
  );
}

/**
 * Enter AR, during a tap. The browser shows the camera, with the overlay over it. Rejects if the device or the user declines.
 * @param {Element} overlay @param {XrListener} listener
 */
export async function openXr(overlay, listener) {
  const features = { requiredFeatures: ["camera-access", "dom-overlay"], domOverlay: { root: overlay } };
  const session = await /** @type {XRSystem} */ (navigator.xr).requestSession("immersive-ar", features);
  try {
    await run(session, listener);
  } catch (error) {
    await session.end();
    throw error;
  }
  session.addEventListener("end", () => listener.onEnd());
  return session;
}

/** @param {XRSession} session @param {XrListener} listener */
async function run(session, listener) {
  const gl = /** @type {WebGL2RenderingContext} */ (
    document.createElement("canvas").getContext("webgl2", { xrCompatible: true })
  );
  const baseLayer = new XRWebGLLayer(session, gl);
  session.updateRenderState({ baseLayer });
  const binding = /** @type {any} */ (new XRWebGLBinding(session, gl));
  const reader = new PictureReader(gl);
  const space = await session.requestReferenceSpace("local");
  space.addEventListener("reset", () => listener.onReset());
  /** @type {Camera | null} */
  let camera = null;
  /** @type {XRFrameRequestCallback} */
  const onFrame = (timeMs, frame) => {
    session.requestAnimationFrame(onFrame);
    // The camera shows only on frames in which the layer is drawn to.
    gl.bindFramebuffer(gl.FRAMEBUFFER, baseLayer.framebuffer);
    gl.clear(gl.COLOR_BUFFER_BIT);
    const viewer = frame.getViewerPose(space);
    /** @type {(XRView & {camera?: {width: number, height: number}}) | undefined} */
    const view = viewer?.views[0];
    if (view?.camera) camera = cameraOfProjection(view.projectionMatrix, view.camera);
    if (!camera) return;
    listener.onFrame({
      timeS: timeMs / 1000,
      camera,
      pose: view?.camera && !viewer?.emulatedPosition ? poseOfMatrix(view.transform.matrix) : null,
      read: (size) => reader.read(binding.getCameraImage(view?.camera), size),
    });
  };
  session.requestAnimationFrame(onFrame);
}
