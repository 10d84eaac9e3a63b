// What became of a scan: its verdict, what to film again, and the way into AR.

import { element } from "../content/dom.js";
import { clock, linkTo, pictureOf, scaleInWords, sentence } from "../places/api.js";

/** @import { Server } from "../link/api.js" */
/** @import { Outcome, Place, Retake, Scan } from "../places/api.js" */

/** By the verdict's first word. @type {Record<string, string>} */
const HEADINGS = {
  good: "Ready for AR",
  partial: "Part of the scan is in the map",
  doubtful: "The map may be wrong in places",
};

const RETAKING =
  "Tap Add to this place. Start in a part that the map has, and walk slowly from there to these.";

/** The first word of a verdict, or "failed". @param {Outcome} outcome */
export const gradeOf = ({ built, verdict }) => (built ? verdict.split(":")[0] : "failed");

/** @param {Server} server @param {Scan} scan */
export const arLink = (server, scan) => linkTo(server, "./", { map: scan.map, start: "" });

/**
 * @param {Server} server @param {Scan} scan @param {Outcome} outcome @param {Place} place @param {() => void} retry
 * @returns {HTMLElement[]}
 */
export function verdictOf(server, scan, outcome, place, retry) {
  const grade = gradeOf(outcome);
  /** @param {string} words @param {string} href @param {string} classes */
  const button = (words, href, classes = "") => element("a", { className: `button ${classes}`, href }, words);
  const again = linkTo(server, "scan", { map: scan.map });
  if (!outcome.built)
    return [
      element("h2", { className: grade }, place.hasMap ? "Nothing could be added" : "No map could be made"),
      element("p", {}, sentence(outcome.verdict)),
      element(
        "p",
        { className: "quiet" },
        `The scan is kept${place.hasMap ? ", and the map is as it was" : ""}.`,
      ),
      button("Scan again", again, "primary large"),
      element("button", { onclick: retry }, "Build it once more"),
      ...notesOf(outcome),
    ];
  const scale = place.metric
    ? `The map is ${scaleInWords(place)}.`
    : "The map has no scale yet. AR works without one, but lengths are not in metres.";
  return [
    pictureOf(server, `scans/${scan.id}/pictures/0`, `A picture of ${scan.name}`),
    element("h2", { className: grade }, HEADINGS[grade] ?? "Built"),
    element("p", {}, `${sentence(outcome.verdict.slice(grade.length + 1).trim())} ${scale}`),
    button("Open in AR", arLink(server, scan), "primary large"),
    ...(outcome.retakes.length ? [element("h2", {}, "Film these again"), element("p", {}, RETAKING)] : []),
    ...outcome.retakes.map((retake) => retakeOf(server, scan, retake)),
    button("Add to this place", again),
    ...(place.metric ? [] : [button("Set the scale", linkTo(server, "map", { map: scan.map, scale: "" }))]),
    ...notesOf(outcome),
  ];
}

/** @param {Server} server @param {Scan} scan @param {Retake} retake */
function retakeOf(server, scan, { seconds, reason, pictures }) {
  const when = [...new Set(seconds.map(clock))].join(" to ");
  const images = pictures.map((number) =>
    pictureOf(server, `scans/${scan.id}/pictures/${number}`, `At ${when}`),
  );
  return element(
    "div",
    { className: "retake stack" },
    element("div", { className: "row" }, ...images),
    element("p", { className: "small" }, element("b", {}, `${when}. `), sentence(reason)),
  );
}

/** @param {Outcome} outcome */
function notesOf({ notes }) {
  const lines = notes.map((note) => element("p", { className: "quiet small" }, sentence(note)));
  const stack = element("div", { className: "stack" }, ...lines);
  return notes.length ? [element("details", {}, element("summary", {}, "The builder's notes"), stack)] : [];
}
