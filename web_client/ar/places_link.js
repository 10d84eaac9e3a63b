// On a server with a folder of places, the way from the AR page to their list.

import { byId } from "../content/dom.js";
import { serverOfPage } from "../link/address.js";
import { call } from "../link/api.js";

const server = serverOfPage();
const list = `places#${new URLSearchParams({ token: server.token })}`;
const { places } = await call(server, "rights").catch(() => ({})); // The page itself tells of a failure.
if (places && !server.map) location.replace(list);
for (const id of ["to-places", "card-to-places"]) Object.assign(byId(id), { href: list, hidden: !places });
