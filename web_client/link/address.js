import { errorOfCall } from "./errors.js";

/** @import { Server } from "./api.js" */

const PASSING = ["crashed", "busy", "unreachable"];

/** The server of a link. The token and the map's name are in its fragment, which browsers never send. @param {URL} link @returns {Server} */
export function serverOfLink(link) {
  const fragment = new URLSearchParams(link.hash.slice(1));
  return {
    root: new URL(".", link).href,
    token: fragment.get("token") ?? "",
    map: fragment.get("map") ?? "",
  };
}

/** The server that this page came from. The page reloads if its link changes. */
export function serverOfPage() {
  addEventListener("hashchange", () => location.reload());
  return serverOfLink(new URL(location.href));
}

/** What to tell the user of a failed call that is being repeated. @param {{status: number | null, message: string}} failure */
export function explain(failure) {
  const { code, message } = errorOfCall(failure);
  return PASSING.includes(code) ? `${message} Trying again…` : message;
}
