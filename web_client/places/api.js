// The server's places and scans, as docs/scanning.md describes them, and links between the pages.

import { element } from "../content/dom.js";
import { explain } from "../link/address.js";
import { ApiError, asApiError } from "../link/api.js";

/** @import { Server } from "../link/api.js" */

/** @typedef {{seconds: [number, number], reason: string, pictures: number[]}} Retake */
/** @typedef {{built: boolean, verdict: string, retakes: Retake[], notes: string[]}} Outcome */
/**
 * @typedef {object} Scan
 * @property {string} id
 * @property {string} map
 * @property {string} name
 * @property {"open" | "queued" | "building" | "built" | "failed"} state
 * @property {number} startedUnixS
 * @property {number} frames
 * @property {number} filmedS
 * @property {number} lastS
 * @property {number | null} videoBytes
 * @property {number} videoReceived
 * @property {number} ahead
 * @property {{stage: string, done: number, total: number | null} | null} step
 * @property {Outcome | null} outcome
 */
/**
 * @typedef {object} Place
 * @property {string} id
 * @property {string} name
 * @property {boolean} served
 * @property {boolean} hasMap
 * @property {number} views
 * @property {boolean} metric
 * @property {number | null} scaleSigma
 * @property {boolean} canRestore
 * @property {Scan[]} scans
 */
/** @typedef {{scanS: number, scanBytes: number}} Limits */
/** @typedef {{places: Place[], mayScan: boolean, limits: Limits, warning: string | null}} Listing */

const TIMEOUT_MS = 120_000; // A megabyte takes this long on the slowest link that is of any use.

/**
 * Call a route whose request or answer is not JSON.
 * @param {Server} server @param {string} route @param {Blob | string} body
 */
export async function post(server, route, body) {
  const response = await fetch(new URL(`v1/${route}`, server.root), {
    method: "POST",
    headers: server.token ? { Authorization: `Bearer ${server.token}` } : {},
    body,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).catch(() => null);
  const content = await response?.blob().catch(() => null);
  if (!response || !content) throw new ApiError(0, "the server does not answer");
  if (response.ok) return content;
  const refusal = await new Response(content).json().catch(() => ({ error: response.statusText }));
  throw new ApiError(response.status, refusal.error);
}

/**
 * An image that loads from a route. It cannot just name the route, as that needs the token.
 * @param {Server} server @param {string} route @param {string} alt
 */
export function pictureOf(server, route, alt) {
  const image = element("img", { alt });
  image.onload = () => URL.revokeObjectURL(image.src);
  post(server, route, JSON.stringify({ map: server.map })).then(
    (jpeg) => image.setAttribute("src", URL.createObjectURL(jpeg)),
    () => image.remove(),
  );
  return image;
}

/** A link to one of our pages, with the token. @param {Server} server @param {string} page @param {Record<string, string>} values */
export function linkTo(server, page, values = {}) {
  return `${page}#${new URLSearchParams({ ...(server.token && { token: server.token }), ...values })}`;
}

/** Text as a sentence. @param {string} text */
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

/** Why a call failed that is not tried again by itself. @param {unknown} error */
export function refusalOf(error) {
  const failure = asApiError(error);
  return failure.status === 401 ? explain(failure) : sentence(failure.message);
}

/** Whether the same call may succeed later. @param {ApiError} failure */
export const isPassing = ({ status }) => [0, 408, 429].includes(status) || status >= 502;

/** @param {number} seconds */
export const sleep = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));

/** Minutes and seconds. @param {number} seconds */
export const clock = (seconds) =>
  `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;

/** What a map knows of its own size. @param {Place} place */
export function scaleInWords({ metric, scaleSigma }) {
  if (!metric) return "no scale yet";
  return scaleSigma ? `in metres, ±${(100 * scaleSigma).toPrecision(2)}%` : "in metres";
}
