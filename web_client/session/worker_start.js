import { AnchorSlamError, errorOfCall } from "../link/errors.js";
import { WORKER_PROTOCOL } from "./source.js";

/** @import { Server } from "../link/api.js" */

/**
 * Start the worker that tracks: the one beside this module, or else the server's copy.
 *
 * Most bundlers know the first form by its spelling, and ship the file. It fails with the others, and when this
 * module is of another origin than the page. A worker made from a blob has the page's origin, and may import from any.
 * @param {Server} server
 */
export async function startWorker(server) {
  try {
    return await whenReady(new Worker(new URL("./worker.js", import.meta.url), { type: "module" }));
  } catch {
    const code = `import ${JSON.stringify(new URL("session/worker.js", server.root))};`;
    const url = URL.createObjectURL(new Blob([code], { type: "text/javascript" }));
    return whenReady(new Worker(url, { type: "module" }))
      .catch((error) => Promise.reject(error ?? errorOfCall({ status: 0, message: "" }, server)))
      .finally(() => URL.revokeObjectURL(url));
  }
}

/** Wait for the worker's greeting. Rejects with null if it does not load. @param {Worker} worker @returns {Promise<Worker>} */
function whenReady(worker) {
  return new Promise((resolve, reject) => {
    worker.onerror = () => reject(null);
    worker.onmessage = ({ data }) => {
      if (data.protocol === WORKER_PROTOCOL) return resolve(worker);
      worker.terminate();
      reject(
        new AnchorSlamError("unsupported", "The library and the server differ in version. Update the older."),
      );
    };
  });
}
