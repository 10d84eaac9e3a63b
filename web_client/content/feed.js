import { asApiError, call } from "../link/api.js";
import { decodeDescription, encodeAnnotation } from "../link/messages.js";

/** @import { ApiError, Server } from "../link/api.js" */
/** @import { Annotation, Description } from "../link/messages.js" */

const LONG_POLL_TIMEOUT_S = 35;
const RETRY_MS = 1500;

/**
 * Keep the map's description up to date, for as long as the page lives. The server holds each call until the
 * content changes, so another's label arrives at once and an idle page costs next to nothing.
 * @param {Server} server @param {(description: Description) => void} onChange @param {(failure: ApiError) => void} onFailure
 */
export async function followContent(server, onChange, onFailure) {
  let knownRevision = "";
  for (;;) {
    try {
      const description = decodeDescription(
        await call(server, "describe", { knownRevision }, { timeoutS: LONG_POLL_TIMEOUT_S }),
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

/** @param {Server} server @param {Annotation} annotation @param {boolean} replace */
export const saveAnnotation = (server, annotation, replace) =>
  call(server, "annotate", { annotation: encodeAnnotation(annotation), replace });

/** @param {Server} server @param {Annotation} annotation */
export const removeAnnotation = (server, { id }) => call(server, "remove-annotation", { id });
