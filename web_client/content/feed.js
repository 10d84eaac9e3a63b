import { asApiError, call } from "../link/api.js";
import { errorOfCall } from "../link/errors.js";
import { decodeAnnotation, decodeDescription, encodeAnnotation } from "../link/messages.js";

/** @import { ApiError, Server } from "../link/api.js" */
/** @import { Annotation, Description } from "../link/messages.js" */

const LONG_POLL_TIMEOUT_S = 35;
const RETRY_MS = 1500;
/** @type {Omit<Annotation, "vertices">} */
const AMBER_LABEL = { id: "", kind: "label", text: "", indices: [], colour: 0xffc400 };

/**
 * Keep the map's description up to date, until the signal ends it. The server holds each call until the
 * content changes, so another's label arrives at once and an idle page costs next to nothing.
 * @param {Server} server @param {(description: Description) => void} onChange @param {(failure: ApiError) => void} onFailure
 * @param {AbortSignal} [signal]
 */
export async function followContent(server, onChange, onFailure, signal) {
  let knownRevision = "";
  while (!signal?.aborted) {
    try {
      const description = decodeDescription(
        await call(server, "describe", { knownRevision }, { timeoutS: LONG_POLL_TIMEOUT_S, signal }),
      );
      if (description.revision !== knownRevision) onChange(description);
      knownRevision = description.revision;
    } catch (error) {
      onFailure(asApiError(error));
      knownRevision = "";
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

/** Changes a map's content. A failure rejects with an `AnchorSlamError`. */
export class ContentStore {
  /** @param {Server} server */
  constructor(server) {
    this.server = server;
  }

  /** @param {Partial<Annotation> & Pick<Annotation, "vertices">} annotation */
  async annotate(annotation) {
    const message = { annotation: encodeAnnotation({ ...AMBER_LABEL, ...annotation }) };
    return decodeAnnotation(await this.#call("annotate", message));
  }

  /** @param {Annotation} annotation */
  async updateAnnotation(annotation) {
    const message = { annotation: encodeAnnotation(annotation), replace: true };
    return decodeAnnotation(await this.#call("annotate", message));
  }

  /** @param {string} id */
  async removeAnnotation(id) {
    await this.#call("remove-annotation", { id });
  }

  /** @param {string} route @param {object} message */
  #call(route, message) {
    return call(this.server, route, message).catch((error) => {
      throw errorOfCall(asApiError(error), this.server);
    });
  }
}
