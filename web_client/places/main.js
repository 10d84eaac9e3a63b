// The list of places. It follows the server, so a place that is scanned or deleted elsewhere comes and goes.

import { byId, show } from "../content/dom.js";
import { explain, serverOfPage } from "../link/address.js";
import { asApiError, call } from "../link/api.js";
import { linkTo, sleep } from "./api.js";
import { cardOf } from "./card.js";

/** @import { Listing, Place } from "./api.js" */

const REFRESH_S = 2;

const server = serverOfPage();
/** By all that a card shows. One that has not changed is kept, with its picture and its open menu. @type {Map<string, HTMLElement>} */
let cards = new Map();

async function refresh() {
  try {
    draw(await call(server, "places"));
    show("problem", "");
  } catch (error) {
    show("problem", explain(asApiError(error)));
  }
}

/** @param {Listing} listing */
function draw({ places, mayScan, warning }) {
  cards = new Map(
    places.map((place) => [keyOf(place), cards.get(keyOf(place)) ?? cardOf(server, place, mayScan, refresh)]),
  );
  const list = byId("places");
  const wanted = [...cards.values()];
  if (wanted.length !== list.children.length || wanted.some((card, row) => card !== list.children[row]))
    list.replaceChildren(...wanted);
  byId("scan").hidden = !mayScan;
  byId("empty").hidden = places.length > 0;
  const refusal = warning
    ? `Nothing can be scanned: ${warning}.`
    : "Scanning needs a link with the right to scan.";
  show("empty-text", mayScan ? "Walk through a room with this phone, and then see it in AR." : refusal);
}

/** @param {Place} place */
const keyOf = (place) => JSON.stringify({ ...place, scans: place.scans.map(({ id, state }) => [id, state]) });

byId("scan").setAttribute("href", linkTo(server, "scan"));
for (;;) {
  if (!document.hidden) await refresh();
  await sleep(REFRESH_S);
}
