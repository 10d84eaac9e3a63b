import { PAGE_FAULT } from "./api.js";

/** @import { Server } from "./api.js" */

/** The server that this page came from. The token and the map's name are in the URL's fragment, which browsers never send. @returns {Server} */
export function serverOfPage() {
  addEventListener("hashchange", () => location.reload());
  const fragment = new URLSearchParams(location.hash.slice(1));
  return {
    root: new URL(".", location.href).href,
    token: fragment.get("token") ?? "",
    map: fragment.get("map") ?? "",
  };
}

/** What to tell the user of a failed call. @param {{status: number | null, message: string}} failure */
export function explain({ status, message }) {
  if (status === 401) return "This link lacks a valid token. Scan the code again, or ask for a new link.";
  if (status === PAGE_FAULT) return `The page failed: ${message}. Trying again…`;
  if (status === 429) return "The server is busy. Trying again…";
  if (status === 0 || (status ?? 0) >= 502) return "The server does not answer. Trying again…";
  return `The server says: ${message}.`;
}
