// One place in the list, with what its caller may do to it.

import { element } from "../content/dom.js";
import { call } from "../link/api.js";
import { linkTo, pictureOf, scaleInWords } from "./api.js";
import { ask } from "./dialog.js";

/** @import { Server } from "../link/api.js" */
/** @import { Place, Scan } from "./api.js" */

const STATES = {
  open: "Not finished",
  queued: "Waiting to be built",
  building: "Being built",
  built: "Built",
  failed: "Could not be built",
};
const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const CHANGE_TIMEOUT_S = 120;

/** @param {Server} root @param {Place} place @param {boolean} mayScan @param {() => Promise<void>} onChange */
export function cardOf(root, place, mayScan, onChange) {
  const server = { ...root, map: place.id };
  /** @param {string} route @param {object} message */
  const change = (route, message = {}) =>
    call(server, route, message, { timeoutS: CHANGE_TIMEOUT_S }).then(onChange);
  const body = element(
    "div",
    { className: "stack" },
    element("div", {}, element("h2", {}, place.name), element("p", { className: "quiet" }, summary(place))),
  );
  if (place.served) {
    const ar = link(server, "Open in AR", "./", { start: "" });
    ar.classList.add("primary");
    body.append(element("div", { className: "row" }, ar, link(server, "3D map", "map")));
  }
  const unbuilt = place.scans.filter((scan) => scan.state !== "built");
  body.append(...unbuilt.map((scan) => scanRow(server, scan, change)));
  if (mayScan) body.append(menu(server, place, change));
  const card = element("li", { className: "place" }, body);
  if (place.served) card.prepend(pictureOf(server, "picture", `A picture of ${place.name}`));
  return card;
}

/** @param {Place} place */
function summary(place) {
  if (place.served) return `${place.views} views, ${scaleInWords(place)}`;
  return place.hasMap ? "Its map is not loaded. If this stays, see the server's log." : "No map yet";
}

/** @typedef {(route: string, message?: object) => Promise<void>} Change */

/** @param {Server} server @param {Place} place @param {Change} change */
function menu(server, place, change) {
  const rename = () =>
    ask({ title: "Rename this place", action: "Rename", value: place.name }, (name) =>
      change("rename-place", { name }),
    );
  const restore = () => {
    const text =
      "The map goes back to how it was before its last change. Content stays put. You can undo this.";
    ask({ title: "Restore the last version?", text, action: "Restore" }, () => change("restore-place"));
  };
  const remove = () => {
    const text = "Its map, its content and all pictures of its scans are deleted. This cannot be undone.";
    ask({ title: `Delete ${place.name}?`, text, action: "Delete it", danger: true }, () =>
      change("delete-place"),
    );
  };
  const items = [
    link(server, place.hasMap ? "Add to this place" : "Scan it again", "scan"),
    place.served && link(server, place.metric ? "Correct the scale" : "Set the scale", "map", { scale: "" }),
    element("button", { onclick: rename }, "Rename"),
    place.canRestore && element("button", { onclick: restore }, "Restore the last version"),
    element("button", { onclick: remove, className: "danger" }, "Delete this place"),
    ...place.scans.filter((scan) => scan.state === "built").map((scan) => scanRow(server, scan, change)),
  ];
  const stack = element("div", { className: "stack" }, ...items.filter((item) => item !== false));
  return element("details", {}, element("summary", {}, "Add to it or change it"), stack);
}

/** @param {Server} server @param {Scan} scan @param {Change} change */
function scanRow(server, scan, change) {
  const remove = () => {
    const text = `Its pictures are deleted.${scan.state === "built" ? " What it added to the map stays." : ""}`;
    ask({ title: "Delete this scan?", text, action: "Delete it", danger: true }, () =>
      change(`scans/${scan.id}/delete`),
    );
  };
  const words = `${STATES[scan.state]}: the scan of ${DATE.format(1000 * scan.startedUnixS)}`;
  return element(
    "p",
    { className: "scan" },
    element("a", { href: linkTo(server, "scan", { scan: scan.id }) }, words),
    element("button", { onclick: remove, className: "danger" }, "Delete"),
  );
}

/** @param {Server} server @param {string} words @param {string} page @param {Record<string, string>} values */
function link(server, words, page, values = {}) {
  const href = linkTo(server, page, { map: server.map, ...values });
  return element("a", { className: "button", href }, words);
}
