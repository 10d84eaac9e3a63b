import { PAGE_FAULT } from "./api.js";

/** @import { ErrorCode } from "../anchorslam.js" */
/** @import { Server } from "./api.js" */

/** The library's failures. */
export class AnchorSlamError extends Error {
  name = "AnchorSlamError";

  /** @param {ErrorCode} code @param {string} message */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/**
 * A failed call, in words for the user.
 * @param {{status: number | null, message: string}} failure @param {Server} [server]
 */
export function errorOfCall({ status, message }, server) {
  if (status === 401) {
    return new AnchorSlamError(
      "unauthorized",
      "This link lacks a valid token. Scan the code again, or ask for a new link.",
    );
  }
  if (status === PAGE_FAULT) return new AnchorSlamError("crashed", `The page failed: ${message}.`);
  if (status === 429) return new AnchorSlamError("busy", "The server is busy.");
  if (status === 0 || (status ?? 0) >= 502)
    return new AnchorSlamError("unreachable", `The server does not answer.${crossOriginAdvice(server)}`);
  return new AnchorSlamError(status === 403 ? "forbidden" : "refused", `The server says: ${message}.`);
}

/** To a page of another origin, a refusal and a distrusted certificate look like silence. @param {Server} [server] */
function crossOriginAdvice(server) {
  if (!server || new URL(server.root).origin === globalThis.origin) return "";
  return ` It must run with --cors ${globalThis.origin}, and this browser must be able to open ${server.root}.`;
}
