// The scanning page. Its fragment names the place to add to, or the scan to go on with, so a reload loses nothing.

import { byId, show } from "../content/dom.js";
import { serverOfPage } from "../link/address.js";
import { ApiError, asApiError, call } from "../link/api.js";
import { linkTo, refusalOf, sleep } from "../places/api.js";
import { finish, follow, showProgress, showStep, showTrouble } from "./build.js";
import { persist, uploadVideo } from "./upload.js";
import { Walk } from "./walk.js";

/** @import { Listing, Scan } from "../places/api.js" */
/** @import { FrameUpload } from "./upload.js" */

/** By the name of getUserMedia's error. @type {Record<string, string>} */
const CAMERA_FAULTS = {
  NotAllowedError: "The camera is blocked. Allow it in this site's settings, or upload a video.",
  NotFoundError: "No camera was found. Open this link on a phone, or upload a video.",
};
const METADATA_TIMEOUT_S = 3;

const server = serverOfPage();
const nameInput = /** @type {HTMLInputElement} */ (byId("name"));
const fileInput = /** @type {HTMLInputElement} */ (byId("file"));
/** @type {Listing} */
let listing;
/** Null until one is begun. @type {Scan | null} */
let scan = null;
/** Whether leaving the page would lose pictures, or interrupt a video. */
let isSending = false;

async function load() {
  const scanId = new URLSearchParams(location.hash.slice(1)).get("scan");
  listing = await persist(() => call(server, "places"), showTrouble);
  if (!listing.mayScan) throw new ApiError(403, listing.warning ?? "this link lacks the right to scan");
  if (scanId) scan = await persist(() => call(server, `scans/${encodeURIComponent(scanId)}`), showTrouble);
  if (!scan || scan.state === "open") return showIntro();
  show("title", scan.name);
  await follow(server, scan);
}

function showIntro() {
  const place = listing.places.find(({ id }) => id === (scan?.map ?? server.map));
  const isVideo = Boolean(scan?.videoBytes);
  show("title", scan?.name ?? (place?.hasMap ? `Add to ${place.name}` : (place?.name ?? "Scan a place")));
  show("lead", leadOf(Boolean(place?.hasMap)));
  byId("naming").hidden = nameInput.disabled = Boolean(scan || server.map);
  nameInput.value ||= freeName();
  for (const id of ["steps", "locating", "open"]) byId(id).hidden = isVideo;
  if (!isVideo) show("open", scan ? "Go on scanning" : "Open the camera");
  show("choose", isVideo ? "Choose the video again" : scan ? "" : "Upload a video instead");
  byId("build").hidden = !scan?.frames;
  const { scanS, scanBytes } = listing.limits;
  show("limits", `One scan may last ${minutes(scanS)}, and have ${megabytes(scanBytes)}.`);
  show("warning", listing.warning ? `On this server, ${listing.warning}.` : "");
  showStep("intro");
}

/** @param {boolean} hasMap */
function leadOf(hasMap) {
  if (scan?.videoBytes)
    return `The server has ${megabytes(scan.videoReceived)} of the video's ${megabytes(scan.videoBytes)}.`;
  if (scan) return `The server has ${scan.frames} pictures of this scan. Go on from where you stopped.`;
  return hasMap
    ? "Start in a part that the map has, and walk some way in it. Then go on to what is new."
    : "";
}

/** The scan to send to. A new one goes into the fragment. @param {number} [videoBytes] @returns {Promise<Scan>} */
async function begin(videoBytes) {
  /** @type {Scan} */
  const begun = await call(server, scan ? `scans/${scan.id}` : "scans", {
    name: nameInput.value,
    videoBytes,
  });
  scan = begun;
  history.replaceState(null, "", linkTo(server, "scan", { scan: begun.id }));
  show("title", begun.name);
  isSending = true;
  return begun;
}

async function openCamera() {
  if (!isSecureContext)
    return show("problem", "The camera needs HTTPS. Open the link that anchorslam share prints.");
  const walk = new Walk(server, listing.limits, {
    begin,
    onEnd: (upload, finished) => attempt(() => afterWalk(upload, finished)),
  });
  await walk.open(/** @type {HTMLInputElement} */ (byId("gps")).checked).catch((error) => {
    show(
      "problem",
      CAMERA_FAULTS[error.name] ?? "The camera is not available. Close other apps that use it.",
    );
  });
}

/** Send what is left. A scan that has reached a limit is built from what the server took. @param {FrameUpload | null} upload @param {boolean} finished */
async function afterWalk(upload, finished) {
  if (!upload) return showIntro();
  const total = upload.scan.frames + upload.waiting;
  const ticker = setInterval(() => {
    showTrouble(upload.trouble);
    showProgress("Sending the last pictures", upload.scan.frames / (total || 1), "Keep this page open.");
  }, 100);
  const refusal = await upload.done.catch(asApiError);
  clearInterval(ticker);
  scan = upload.scan;
  isSending = false;
  if (refusal && (refusal.status !== 413 || !scan.frames)) throw refusal;
  if (refusal) show("notice", `The scan ends here. ${refusalOf(refusal)}`);
  if (finished) await finish(server, scan);
  else showIntro();
}

/** @param {File} file */
async function sendVideo(file) {
  if (!file.size) throw new ApiError(400, "the file is empty: choose another");
  if (scan && scan.videoBytes !== file.size)
    throw new ApiError(400, "this is another file: choose the same video, or start a new scan");
  if ((await durationS(file)) > listing.limits.scanS)
    throw new ApiError(413, `a video may last ${minutes(listing.limits.scanS)}: trim it`);
  const begun = await begin(file.size);
  try {
    await uploadVideo(server, begun, file, (received, failure) => {
      scan = { ...begun, videoReceived: received };
      showTrouble(failure);
      showProgress("Sending the video", received / file.size, "Keep this page open.");
    });
  } catch (error) {
    if (!scan?.videoReceived) await abandon(begun);
    throw error;
  } finally {
    isSending = false;
  }
  await finish(server, begun);
}

/** Leave no empty scan behind when a file is refused, so that another can be chosen. @param {Scan} refused */
async function abandon(refused) {
  await call(server, `scans/${refused.id}/delete`);
  scan = null;
  history.replaceState(null, "", linkTo(server, "scan", server.map ? { map: server.map } : {}));
}

/** A video's length, or 0 if the browser cannot tell. The server checks it in any case. @param {File} file */
async function durationS(file) {
  const video = Object.assign(document.createElement("video"), { preload: "metadata" });
  const loaded = new Promise((resolve) =>
    Object.assign(video, { onloadedmetadata: resolve, onerror: resolve }),
  );
  video.src = URL.createObjectURL(file);
  await Promise.race([loaded, sleep(METADATA_TIMEOUT_S)]);
  URL.revokeObjectURL(video.src);
  return Number.isFinite(video.duration) ? video.duration : 0;
}

/** @param {() => Promise<void>} action */
async function attempt(action) {
  show("problem", "");
  try {
    await action();
  } catch (error) {
    if (listing?.mayScan && (!scan || scan.state === "open")) showIntro();
    show("problem", refusalOf(error));
  }
}

function freeName() {
  let number = listing.places.length + 1;
  while (isTaken(`Place ${number}`)) number++;
  return `Place ${number}`;
}

/** @param {string} text */
const isTaken = (text) => listing.places.some(({ name }) => name.toLowerCase() === text.trim().toLowerCase());

/** @param {number} seconds */
const minutes = (seconds) => `${Number((seconds / 60).toPrecision(2))} min`;

/** @param {number} bytes */
const megabytes = (bytes) => `${Math.round(bytes / 1e5) / 10} MB`;

byId("back").setAttribute("href", linkTo(server, "places"));
nameInput.oninput = () =>
  nameInput.setCustomValidity(isTaken(nameInput.value) ? "Another place has this name." : "");
byId("intro").onsubmit = (event) => {
  event.preventDefault();
  attempt(openCamera);
};
byId("choose").onclick = () => nameInput.reportValidity() && fileInput.click();
fileInput.onchange = () => {
  const [file] = fileInput.files ?? [];
  fileInput.value = ""; // Or choosing the same file again would be no change.
  if (file) attempt(() => sendVideo(file));
};
byId("build").onclick = () => attempt(() => finish(server, /** @type {Scan} */ (scan)));
addEventListener("beforeunload", (event) => isSending && event.preventDefault());
attempt(load);
