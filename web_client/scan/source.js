// The pictures of a scan: WebXR's with its poses where the browser has that, and else the plain camera's.

import { openCamera, stopCamera, VideoFrames } from "../device/camera.js";
import { hasXr, openXr } from "../device/xr.js";
import { within } from "../geometry/camera.js";

/** @import { Camera } from "../geometry/camera.js" */
/** @import { Pose } from "../geometry/pose.js" */

const KEPT_PIXELS = 960 * 540; // The builder tracks and describes no more than this.
const MIN_XR_GAP_S = 0.045; // WebXR gives 60 frames a second, and each one that is read costs a copy.

/**
 * @typedef {object} Shot
 * @property {CanvasImageSource} picture It lasts until `onShot` returns.
 * @property {{width: number, height: number}} size At which it is kept.
 * @property {number} timeS On the clock of `performance.now`.
 * @property {Camera} [camera] Of that size.
 * @property {Pose} [pose]
 */
/** @typedef {{onShot: (shot: Shot) => void, onPause: () => void, onEnd: () => void}} Listener */
/** @typedef {{hasPoses: boolean, close: () => void}} Source */

/**
 * Open the camera, during a tap. Rejects as getUserMedia does.
 * @param {HTMLElement} overlay @param {HTMLVideoElement} preview @param {Listener} listener @returns {Promise<Source>}
 */
export async function openSource(overlay, preview, listener) {
  // The phone may lack ARCore, or the user may decline. The plain camera may still work.
  const xr = (await hasXr()) && (await openWithPoses(overlay, listener).catch(() => null));
  preview.hidden = Boolean(xr);
  return xr || openPlain(preview, listener);
}

/** @param {HTMLElement} overlay @param {Listener} listener */
async function openWithPoses(overlay, listener) {
  let readS = -Infinity;
  let isReading = false;
  let isOpen = true;
  const session = await openXr(overlay, {
    onFrame: async ({ timeS, camera, pose, read }) => {
      if (!pose) return listener.onPause();
      if (isReading || timeS < readS + MIN_XR_GAP_S) return;
      const size = within(camera, KEPT_PIXELS);
      readS = timeS;
      isReading = true;
      const picture = await read(size).catch(() => null);
      isReading = false;
      if (picture && isOpen) listener.onShot({ picture, size, timeS, camera: camera.resized(size), pose });
    },
    onReset: () => {}, // The builder compares short stretches of the poses, and leaves out a jump.
    onEnd: () => isOpen && listener.onEnd(),
  });
  const close = () => {
    isOpen = false;
    session.end().catch(() => {}); // It may have ended already.
  };
  return { hasPoses: true, close };
}

/** @param {HTMLVideoElement} preview @param {Listener} listener */
async function openPlain(preview, { onShot, onPause, onEnd }) {
  const stream = await openCamera();
  preview.srcObject = stream;
  preview.play().catch(() => {}); // One that does not play is told as paused.
  /** @param {HTMLVideoElement} picture @param {number} timeS */
  const onFrame = (picture, timeS) => {
    const { videoWidth: width, videoHeight: height } = picture;
    if (width) onShot({ picture, size: within({ width, height }, KEPT_PIXELS), timeS });
  };
  const frames = new VideoFrames(preview, { onFrame, onPause, onEnd });
  const close = () => {
    frames.close();
    stopCamera(stream);
  };
  return { hasPoses: false, close };
}
