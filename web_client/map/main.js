// The /map page: fetch the points, the views and the surface, and then follow the map and its content.

import { byId, show } from "../content/dom.js";
import { followContent } from "../content/feed.js";
import { explain, serverOfPage } from "../link/address.js";
import { asApiError, call } from "../link/api.js";
import { decodeDescription } from "../link/messages.js";
import { Viewer } from "./viewer.js";

const RETRY_MS = 2000;
const WHOLE_MAP = { maxPoints: 50_000, maxViews: 2000 };
const FEW_VIEWS = { maxViews: 16 }; // Enough to tell that the map was rebuilt, extended or scaled.

const server = serverOfPage();
byId("to-ar").setAttribute("href", `./${location.hash}`);
let knownViews = await sampleViews();
const viewer = new Viewer(server, await describe(WHOLE_MAP));
if (new URLSearchParams(location.hash.slice(1)).has("scale")) viewer.askForScale();
let loading = persist(() => viewer.open());
followContent(
  server,
  (description) => {
    show("problem", "");
    viewer.update(description);
    loading = loading.then(followMap);
  },
  (failure) => show("problem", explain(failure)),
);

/** After a change on the server, fetch what is no longer as it was. */
async function followMap() {
  const views = await sampleViews();
  if (views !== knownViews) viewer.replaceMap(await describe(WHOLE_MAP));
  knownViews = views;
  await persist(() => viewer.scene.surface.load());
}

async function sampleViews() {
  return JSON.stringify((await describe(FEW_VIEWS)).views);
}

/** @param {object} request */
function describe(request) {
  return persist(async () => decodeDescription(await call(server, "describe", request, { timeoutS: 120 })));
}

/** Try until it succeeds, and show what is wrong meanwhile. @template T @param {() => Promise<T>} attempt */
async function persist(attempt) {
  for (;;) {
    try {
      const result = await attempt();
      show("problem", "");
      return result;
    } catch (error) {
      show("problem", explain(asApiError(error)));
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}
