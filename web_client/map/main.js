// The /map page: fetch the cloud once, and then follow the content.

import { byId, show } from "../content/dom.js";
import { followContent } from "../content/feed.js";
import { explain, serverOfPage } from "../link/address.js";
import { asApiError, call } from "../link/api.js";
import { decodeDescription } from "../link/messages.js";
import { Viewer } from "./viewer.js";

const server = serverOfPage();
byId("to-ar").setAttribute("href", `./${location.hash}`);
const viewer = new Viewer(server, await fetchCloud());
followContent(
  server,
  (description) => {
    show("problem", "");
    viewer.update(description);
  },
  (failure) => show("problem", explain(failure)),
);

/** The description with points and views. It is asked for until the server gives it. */
async function fetchCloud() {
  for (;;) {
    try {
      const map = decodeDescription(
        await call(server, "describe", { maxPoints: 50_000, maxViews: 2000 }, { timeoutS: 120 }),
      );
      const scale = map.origin ? "geo-registered" : map.metric ? "in metres" : "arbitrary scale";
      show("name", map.name);
      show(
        "facts",
        `${map.points.length.toLocaleString("en")} points and ${map.views.length} views shown, ${scale}`,
      );
      return map;
    } catch (error) {
      show("problem", explain(asApiError(error)));
      await new Promise((resolve) => setTimeout(resolve, 2000));
    }
  }
}
