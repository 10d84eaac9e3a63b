import { openCamera, stopCamera } from "../device/camera.js";
import { AnchorSlamError } from "../link/errors.js";

/**
 * Open a camera for as long as the signal lasts. Rejects with an `AnchorSlamError`.
 * @param {string | undefined} lens @param {AbortSignal} signal
 */
export async function openOwnCamera(lens, signal) {
  if (!navigator.mediaDevices)
    throw new AnchorSlamError("insecure", "Browsers give a camera only to a page that came over HTTPS.");
  const stream = await openCamera(lens).catch((error) => Promise.reject(errorOfCamera(error)));
  if (signal.aborted) stopCamera(stream);
  signal.addEventListener("abort", () => stopCamera(stream));
  return stream;
}

/** @param {Error} error As getUserMedia rejects. */
function errorOfCamera({ name }) {
  if (name === "NotAllowedError" || name === "SecurityError") {
    const framed = window.top === window ? "" : ' The iframe needs allow="camera".';
    const advice = `Allow the camera in this site's settings, beside the address bar, and try again.${framed}`;
    return new AnchorSlamError("camera-blocked", advice);
  }
  if (name === "NotFoundError" || name === "OverconstrainedError")
    return new AnchorSlamError("camera-missing", "This device has no such camera. Open the link on a phone.");
  return new AnchorSlamError(
    "camera-unavailable",
    "Another app may be using the camera. Close that, and try again.",
  );
}
