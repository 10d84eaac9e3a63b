// The AR page: starting and stopping a source of frames, and saying why when there is none.

import { byId, show, toast } from "../content/dom.js";
import { followContent } from "../content/feed.js";
import { Sensors } from "../device/sensors.js";
import { hasXr } from "../device/xr.js";
import { explain, serverOfPage } from "../link/address.js";
import { CameraSource } from "./camera_source.js";
import { Screen } from "./screen.js";
import { XrSource } from "./xr_source.js";

/** A title, a text and the button's words. @type {Record<string, [string, string, string]>} */
const CARDS = {
  NotAllowedError: [
    "The camera is blocked",
    "Allow it in this site's settings, beside the address bar, and try again.",
    "Try again",
  ],
  NotFoundError: ["No camera was found", "Open this link on a phone, or look at the map in 3D.", "Try again"],
  interrupted: [
    "The camera is not available",
    "Another app may be using it. Close that, and try again.",
    "Try again",
  ],
  paused: ["Paused", "The camera is off while this tab is in the background.", "Resume"],
  ended: ["AR has ended", "The camera is off.", "Start again"],
  crashed: ["Tracking has stopped", "This browser may be too old, or out of memory.", "Reload"],
  insecure: ["The camera needs HTTPS", "Open the https:// link that anchorslam share prints.", ""],
  unsupported: [
    "This browser is too old",
    "The page needs Safari 16.4, Chrome 111, Firefox 132 or later.",
    "",
  ],
};

const server = serverOfPage();
const sensors = new Sensors();
const screen = new Screen(server);
/** @type {import("./screen.js").Listener} */
const listener = { onFrame: (report) => screen.draw(report), onStop: stopWith };
const supported = "OffscreenCanvas" in window && "requestVideoFrameCallback" in HTMLVideoElement.prototype;
const camera = supported ? new CameraSource(server, sensors, listener) : null;
/** What is running, or else the name of the card that says why nothing is. */
let mode = "welcome";
let xrWorks = false;

async function start() {
  if (mode === "crashed") return location.reload();
  sensors.start();
  byId("card").hidden = true;
  if (!(await startXr())) await startCamera();
  if (screen.description?.origin) sensors.locateOnEarth();
  navigator.wakeLock?.request("screen").catch(() => {});
}

async function startXr() {
  if (!xrWorks || !screen.description) return false;
  try {
    await new XrSource(server, sensors, listener, screen.description.metric).start();
    setMode("xr");
  } catch {
    xrWorks = false; // The phone lacks ARCore, or the user declined. The plain camera may still work.
  }
  return xrWorks;
}

async function startCamera() {
  setMode("camera");
  try {
    await camera?.start();
    if (mode !== "camera") camera?.stop(); // The tab was left while the browser was asking.
  } catch (error) {
    const name = error instanceof Error ? error.name : "";
    if (mode === "camera") stopWith(name in CARDS ? name : "interrupted");
  }
}

/** @param {string} card */
function stopWith(card) {
  const [title, text, action] = CARDS[card];
  setMode(card);
  camera?.stop();
  screen.clear();
  show("title", title);
  show("text", text);
  show("start", action);
  byId("card").hidden = false;
}

/** @param {string} next */
function setMode(next) {
  mode = byId("screen").dataset.mode = next;
}

byId("start").onclick = start;
byId("to-map").setAttribute("href", `map${location.hash}`);
document.addEventListener("visibilitychange", () => {
  if (document.hidden && mode === "camera") stopWith("paused");
  else if (!document.hidden && mode === "paused")
    start().then(() => toast("The camera was off while you were away."));
});
hasXr().then((has) => {
  xrWorks = has;
});
followContent(
  server,
  (description) => {
    screen.describe(description);
    show("card-problem", "");
    show("name", description.name);
    if (description.origin && (mode === "camera" || mode === "xr")) sensors.locateOnEarth();
  },
  (failure) => show("card-problem", explain(failure)),
);
if (!isSecureContext) stopWith("insecure");
else if (!supported) stopWith("unsupported");
