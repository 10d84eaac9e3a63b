/** @typedef {{root: string, token: string, map: string}} Server `root` is the URL that /v1 is under. */

/** The status of a failure in the page itself, such as an answer that it cannot decode. */
export const PAGE_FAULT = -1;

/** A call that failed. The status is HTTP's, 0 if no answer came, or `PAGE_FAULT`. */
export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * Any failure as an `ApiError`, so that its loop can show it and try again. An unforeseen one is also logged.
 * @param {unknown} error
 */
export function asApiError(error) {
  if (error instanceof ApiError) return error;
  console.error(error);
  return new ApiError(PAGE_FAULT, error instanceof Error ? error.message : String(error));
}

/**
 * Call one of the routes of docs/protocol.md, about the server's map.
 * @param {Server} server @param {string} route @param {object} message
 * @param {{timeoutS?: number, method?: string, signal?: AbortSignal}} options
 * @returns {Promise<any>}
 */
export async function call(server, route, message = {}, { timeoutS = 15, method = "POST", signal } = {}) {
  const timeout = AbortSignal.timeout(1000 * timeoutS);
  const response = await fetch(new URL(`v1/${route}`, server.root), {
    method,
    headers: {
      "Content-Type": "application/json",
      ...(server.token && { Authorization: `Bearer ${server.token}` }),
    },
    body: method === "POST" ? JSON.stringify({ map: server.map, ...message }) : null,
    keepalive: method === "DELETE", // It may be sent as the page closes.
    signal: (signal && AbortSignal.any?.([signal, timeout])) ?? timeout, // `any` came with Safari 17.4.
  }).catch(() => null);
  const answer = response?.status === 204 ? {} : await response?.json().catch(() => null);
  if (!response || !answer) throw new ApiError(0, "the server does not answer");
  if (!response.ok) throw new ApiError(response.status, answer.error);
  return answer;
}
