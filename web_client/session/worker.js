// The worker that tracks. It is given a frame, and hands the same frame back with its pose.

import { encodeJpeg } from "../device/jpeg.js";
import { within } from "../geometry/camera.js";
import { Uplink } from "../link/uplink.js";
import { CameraEngine } from "../tracking/camera_engine.js";
import { Frame, toGrey, WORKING_PIXELS } from "../tracking/frame.js";
import { WORKER_PROTOCOL } from "./source.js";

/** @import { Rotation } from "../geometry/vectors.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Prior } from "../link/messages.js" */

/** @typedef {{picture: ImageBitmap, timeS: number, attitude: Rotation | null, prior: Prior}} Capture */

const canvas = new OffscreenCanvas(1, 1);
const context = /** @type {OffscreenCanvasRenderingContext2D} */ (
  canvas.getContext("2d", { willReadFrequently: true, alpha: false })
);
let engine = new CameraEngine();
let lens = "";
/** @type {Uplink} */
let uplink;

/** @param {MessageEvent<{open: Server, lens: string} | {close: true, quit?: true} | Capture>} event */
self.onmessage = ({ data }) => {
  if ("open" in data) open(data.open, data.lens);
  else if ("close" in data) Promise.resolve(uplink?.close()).then(() => data.quit && self.close());
  else track(data);
};

// Only a thrown error reaches the page, which then says that tracking has stopped.
self.onunhandledrejection = ({ reason }) => {
  throw reason;
};

postMessage({ protocol: WORKER_PROTOCOL });

/** @param {Server} server @param {string} nextLens */
function open(server, nextLens) {
  if (nextLens !== lens) engine = new CameraEngine(); // Another lens has another focal length, and other patches.
  lens = nextLens;
  uplink ??= new Uplink(server, () => performance.now() / 1000);
  uplink.open();
}

/** @param {Capture} capture */
function track({ picture, timeS, attitude, prior }) {
  const startedMs = performance.now();
  const frame = new Frame(toGrey(read(picture)), timeS, attitude);
  const estimate = engine.track(frame);
  postMessage(
    { picture, timeS, estimate, link: uplink.state, trackMs: performance.now() - startedMs },
    { transfer: [picture] },
  );
  if (uplink.isDue(estimate.state)) {
    const asker = engine;
    uplink
      .send(engine.keyframe(frame), (size) => encodeJpeg(canvas, size), prior)
      .then((answer) => answer && asker.absorb(answer));
  }
}

/** The picture's pixels, at the tracker's size. @param {ImageBitmap} picture */
function read(picture) {
  const { width, height } = within(picture, WORKING_PIXELS);
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  context.imageSmoothingQuality = picture.width > 2 * width ? "medium" : "low";
  context.drawImage(picture, 0, 0, width, height);
  return context.getImageData(0, 0, width, height);
}
