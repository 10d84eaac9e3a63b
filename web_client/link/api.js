/** @typedef {{root: string, token: string, map: string}} Server `root` is the URL that /v1 is under. */

/** A call that failed. The status is HTTP's, or 0 if no answer came. */
export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * Call one of the routes of docs/protocol.md, about the server's map.
 * @param {Server} server @param {string} route @param {object} message
 * @param {{timeoutS?: number, method?: string}} options
 * @returns {Promise<any>}
 */
export async function call(server, route, message = {}, { timeoutS = 15, method = "POST" } = {}) {
  const response = await fetch(new URL(`v1/${route}`, server.root), {
    method,
    headers: {
      "Content-Type": "application/json",
      ...(server.token && { Authorization: `Bearer ${server.token}` }),
    },
    body: method === "POST" ? JSON.stringify({ map: server.map, ...message }) : null,
    keepalive: method === "DELETE", // It may be sent as the page closes.
    signal: AbortSignal.timeout(1000 * timeoutS),
  }).catch(() => null);
  const answer = response?.status === 204 ? {} : await response?.json().catch(() => null);
  if (!response || !answer) throw new ApiError(0, "the server does not answer");
  if (!response.ok) throw new ApiError(response.status, answer.error);
  return answer;
}
