// The page after a scan: its last pictures go up, the server builds it, and the verdict leads into AR.

import { byId, element, show } from "../content/dom.js";
import { explain } from "../link/address.js";
import { call } from "../link/api.js";
import { refusalOf, sleep } from "../places/api.js";
import { persist } from "./upload.js";
import { arLink, gradeOf, verdictOf } from "./verdict.js";

/** @import { ApiError, Server } from "../link/api.js" */
/** @import { Listing, Scan } from "../places/api.js" */

const POLL_S = 0.3;
const READ_VERDICT_S = { plain: 1.5, withRetakes: 5 }; // Before a good map opens by itself.

/** @param {"intro" | "progress" | "result"} step */
export function showStep(step) {
  for (const id of ["intro", "progress", "result"]) byId(id).hidden = id !== step;
}

/** @param {string} stage @param {number | null} share Null if it is not known. @param {string} detail */
export function showProgress(stage, share, detail) {
  showStep("progress");
  show("stage", stage);
  show("detail", detail);
  if (share === null) byId("bar").removeAttribute("value");
  else byId("bar").setAttribute("value", String(share));
}

/** @param {ApiError | null} failure */
export function showTrouble(failure) {
  show("problem", failure ? (failure.status === 429 ? refusalOf(failure) : explain(failure)) : "");
}

/** Tell the server that the scan is whole, and follow its build. @param {Server} server @param {Scan} scan */
export async function finish(server, scan) {
  await follow(server, await persist(() => call(server, `scans/${scan.id}/finish`), showTrouble));
}

/** Show a finished scan's progress, and then its verdict. @param {Server} server @param {Scan} first */
export async function follow(server, first) {
  let scan = first;
  while (!scan.outcome) {
    showBuild(scan);
    await sleep(POLL_S);
    scan = await persist(() => call(server, `scans/${first.id}`), showTrouble);
  }
  /** @type {Listing} */
  const { places } = await persist(() => call(server, "places"), showTrouble);
  const place = places.find(({ id }) => id === scan.map);
  if (!place) throw new Error("the place has been deleted");
  const retry = () => finish(server, scan).catch((error) => show("problem", refusalOf(error)));
  byId("result").replaceChildren(...verdictOf(server, scan, scan.outcome, place, retry));
  showStep("result");
  if (!first.outcome && gradeOf(scan.outcome) === "good" && place.served)
    enterAr(
      arLink(server, scan),
      scan.outcome.retakes.length ? READ_VERDICT_S.withRetakes : READ_VERDICT_S.plain,
    );
}

/** @param {Scan} scan */
function showBuild({ state, ahead, step, frames, videoBytes }) {
  const detail = "You may close this page. The build goes on, and the list of places shows it.";
  if (state === "queued" || !step)
    return showProgress(
      ahead ? `Waiting, behind ${ahead} other scan${ahead > 1 ? "s" : ""}` : "Starting",
      null,
      detail,
    );
  // A build that starts while its scan arrives can only guess the number of frames.
  const total = step.stage === "Tracking" && !videoBytes ? frames : step.total;
  showProgress(step.stage, total ? step.done / total : null, detail);
}

/** Go on to AR, unless the user touches the page to read on. @param {string} link @param {number} afterS */
function enterAr(link, afterS) {
  const notice = element(
    "p",
    { className: "quiet small", role: "status" },
    "Opening AR… Touch to stay here.",
  );
  const timer = setTimeout(() => location.assign(link), 1000 * afterS);
  byId("result").querySelector(".primary")?.after(notice);
  const stay = () => {
    clearTimeout(timer);
    notice.textContent = "\u00a0"; // It keeps its line, so that no button moves away from under the finger.
  };
  for (const type of ["pointerdown", "keydown"]) addEventListener(type, stay, { once: true });
}
