// Opening a phone's main camera, and following its frames.

const PICTURE = { width: { ideal: 1280 }, height: { ideal: 960 }, frameRate: { ideal: 30 } };
const ANDROID_BACK = /^camera2? (\d+), facing back/i; // As Chromium and Firefox name lenses, in any language.
const FROZEN_MS = 3000; // Shorter tells of a frozen picture sooner, and takes a busy phone for one.

/** The cameras that do not face the user, the main one first. Browsers name them once one has been allowed. */
export async function listLenses() {
  const devices = await navigator.mediaDevices.enumerateDevices();
  return devices
    .filter((device) => device.kind === "videoinput" && device.deviceId && !facesUser(device))
    .map(({ deviceId, label }) => ({ id: deviceId, label }))
    .sort((a, b) => androidNumber(a) - androidNumber(b));
}

/**
 * Open a lens, by default the main one on the back. Rejects as getUserMedia does.
 *
 * `facingMode` takes the first back camera of the browser's list. In Safari that is the main one. Chromium lists
 * Android's cameras in reverse, so there it may be a telephoto, and the main one has the lowest number.
 * @param {string} [lensId]
 */
export async function openCamera(lensId) {
  const known = lensId ?? (await mainAndroidLens());
  const stream = await openLens(known);
  const main = known ? undefined : await mainAndroidLens();
  if (!main || main === lensOf(stream)) return stream;
  stopCamera(stream); // Android cannot have two lenses open.
  return openLens(main);
}

/** @param {MediaStream} stream */
export function stopCamera(stream) {
  for (const track of stream.getTracks()) track.stop();
}

/** The id of the lens that a stream comes from. @param {MediaStream} stream */
export const lensOf = (stream) => stream.getVideoTracks()[0]?.getSettings().deviceId;

/** @param {string | undefined} id */
function openLens(id) {
  const lens = id ? { deviceId: { exact: id } } : { facingMode: "environment" };
  return navigator.mediaDevices.getUserMedia({ video: { ...lens, ...PICTURE } });
}

async function mainAndroidLens() {
  return (await listLenses()).find(({ label }) => ANDROID_BACK.test(label))?.id;
}

/** @param {{label: string}} lens */
const androidNumber = ({ label }) => Number(ANDROID_BACK.exec(label)?.[1] ?? Number.MAX_SAFE_INTEGER);

/** @param {MediaDeviceInfo & {getCapabilities?: () => MediaTrackCapabilities}} device */
const facesUser = (device) =>
  device.getCapabilities?.().facingMode?.includes("user") || /facing front/i.test(device.label);

/**
 * @typedef {object} VideoListener
 * @property {(video: HTMLVideoElement, timeS: number) => void} onFrame The time is that of `performance.now`.
 * @property {() => void} onPause The picture is no longer live. Frames come again by themselves if it recovers.
 * @property {() => void} onEnd The camera is gone for good.
 */

/** Tells of each live frame of a stream or of a video element, and of a picture that has frozen. */
export class VideoFrames {
  #closing = new AbortController();
  #frozenTimer = 0;
  #paused = false;
  #listener;
  #ownsVideo;

  /** @param {MediaStream | HTMLVideoElement} source @param {VideoListener} listener */
  constructor(source, listener) {
    this.#listener = listener;
    this.#ownsVideo = "getVideoTracks" in source; // Not `instanceof`: it may be another iframe's.
    this.video = "getVideoTracks" in source ? playerOf(source) : source;
    /** @type {MediaStreamTrack | undefined} */
    this.track = /** @type {MediaStream | null} */ (this.video.srcObject)?.getVideoTracks?.()[0];
    const { signal } = this.#closing;
    // iOS does not end a camera that a call or another app takes. It mutes it, and pauses its video.
    this.track?.addEventListener("mute", () => this.#pause(), { signal });
    this.track?.addEventListener("unmute", () => this.#play(), { signal });
    this.track?.addEventListener("ended", () => listener.onEnd(), { signal });
    this.#play();
    this.#awaitFrame();
  }

  /** Tell of nothing more. The camera itself stays open. */
  close() {
    this.#closing.abort();
    clearTimeout(this.#frozenTimer);
    if (this.#ownsVideo) this.video.remove();
  }

  #play() {
    if (this.#ownsVideo) this.video.play().catch(() => {}); // A video that does not play is told as frozen.
  }

  #awaitFrame() {
    clearTimeout(this.#frozenTimer);
    this.#frozenTimer = window.setTimeout(() => this.#pause(), FROZEN_MS);
    this.video.requestVideoFrameCallback((nowMs, { captureTime }) => {
      if (this.#closing.signal.aborted) return;
      this.#awaitFrame();
      if (this.track?.muted) return this.#pause();
      this.#paused = false;
      // Some browsers give no capture time, or one on another clock.
      const timeMs = captureTime && Math.abs(nowMs - captureTime) < 1000 ? captureTime : nowMs;
      this.#listener.onFrame(this.video, timeMs / 1000);
    });
  }

  #pause() {
    if (this.#paused) return;
    this.#paused = true;
    this.#listener.onPause();
  }
}

/** A video element that nobody sees. It must be laid out all the same, or browsers stop decoding it. @param {MediaStream} stream */
function playerOf(stream) {
  const video = document.createElement("video");
  Object.assign(video, { muted: true, playsInline: true, ariaHidden: "true", srcObject: stream });
  video.style.cssText = "position: fixed; top: 0; left: 0; width: 2px; height: 2px; opacity: 0.01";
  document.body.append(video);
  return video;
}
