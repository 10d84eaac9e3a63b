// The AR page: starting and stopping a session, and saying why when there is no picture.

import { AnchorSlamError, Session } from "../anchorslam.js";
import { byId, show, toast } from "../content/dom.js";
import { Screen } from "./screen.js";

/** @import { ErrorCode, StartOptions } from "../anchorslam.js" */

/** A title, the button's words, and a text in place of the error's own. @type {Partial<Record<ErrorCode | "hidden" | "interrupted", string[]>>} */
const CARDS = {
  "camera-blocked": ["The camera is blocked", "Try again"],
  "camera-missing": [
    "No camera was found",
    "Try again",
    "Open this link on a phone, or look at the map in 3D.",
  ],
  "camera-unavailable": ["The camera is not available", "Try again"],
  hidden: ["Paused", "Resume", "The camera is off while this tab is in the background."],
  interrupted: ["The camera is interrupted", "Resume", "A call or another app may have taken it."],
  ended: ["AR has ended", "Start again", "The camera is off."],
  crashed: ["Tracking has stopped", "Try again", "This browser may be too old, or out of memory."],
  insecure: ["The camera needs HTTPS", "", "Open the https:// link that anchorslam share prints."],
  unsupported: ["This browser is too old", ""],
};

const session = new Session(location.href);
const screen = new Screen(session);
/** @type {StartOptions} */
let options = { xrOverlay: byId("screen") };
let wasAway = false;

async function start() {
  byId("card").hidden = true;
  try {
    await session.start(options);
  } catch (error) {
    if (!(error instanceof AnchorSlamError)) throw error;
    options = { xrOverlay: byId("screen") }; // The chosen lens may be what failed.
    return showCard(error.code, error.message);
  }
  keepAwake();
  const lenses = await session.lenses();
  byId("lens").hidden = lenses.length < 2 || !lenses.some((lens) => lens.inUse);
}

async function switchLens() {
  const lenses = await session.lenses();
  const next = (lenses.findIndex((lens) => lens.inUse) + 1) % lenses.length;
  options = { lens: lenses[next].id };
  screen.clear();
  toast(`Lens ${next + 1} of ${lenses.length}: ${lenses[next].label}`);
  await start();
}

/** @param {keyof CARDS} card @param {string} message */
function showCard(card, message = "") {
  const [title, action, text = message] = CARDS[card] ?? ["AR cannot start", "Try again"];
  wasAway = card === "hidden";
  screen.clear();
  show("title", title);
  show("text", text);
  show("start", action);
  byId("card").hidden = false;
}

/** Say what is wrong with the link. Until the server has let us in, there is nothing to start. */
function showLink() {
  const { place, problem } = session;
  const isPassing = problem && ["unreachable", "busy", "crashed"].includes(problem.code);
  for (const id of ["problem", "card-problem"])
    show(id, isPassing ? `${problem.message} Trying again…` : (problem?.message ?? ""));
  show("name", place?.name ?? "");
  byId("start").toggleAttribute("disabled", !place || problem?.code === "unauthorized");
}

function keepAwake() {
  navigator.wakeLock?.request("screen").catch(() => {});
}

session.on("frame", (frame) => {
  if (wasAway) {
    toast("The camera was off while you were away.");
    keepAwake();
  }
  wasAway = false;
  byId("card").hidden = true;
  screen.draw(frame);
});
session.on("pause", showCard);
session.on("stop", ({ code, message }) => showCard(code, message));
session.on("place", showLink);
session.on("problem", showLink);
byId("start").onclick = start;
byId("lens").onclick = switchLens;
byId("to-map").setAttribute("href", `map${location.hash}`);
addEventListener("hashchange", () => location.reload());
if (!isSecureContext) showCard("insecure");
else if (new URLSearchParams(location.hash.slice(1)).has("start")) start();
