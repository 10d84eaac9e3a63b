import { ContentStore, followContent } from "../content/feed.js";
import { lensOf, listLenses } from "../device/camera.js";
import { Sensors } from "../device/sensors.js";
import { hasXr } from "../device/xr.js";
import { serverOfLink } from "../link/address.js";
import { asApiError } from "../link/api.js";
import { AnchorSlamError, errorOfCall } from "../link/errors.js";
import { Surface } from "../surface/surface.js";
import { CameraSource } from "./camera_source.js";
import { Frame } from "./frame.js";
import { openOwnCamera } from "./own_camera.js";
import { XrSource } from "./xr_source.js";

/** @import * as api from "../anchorslam.js" */
/** @import { Listener, Report } from "./source.js" */

const SURFACE_RETRY_S = 5;

/** Joins a source of frames, the map's content and its surface. anchorslam.d.ts documents it. @implements {api.Session} */
export class Session {
  /** @type {api.Place | null} */
  place = null;
  /** @type {AnchorSlamError | null} */
  problem = null;
  #events = new EventTarget();
  #sensors = new Sensors();
  #lifetime = new AbortController();
  #xrWorks = hasXr();
  #server;
  #content;
  #cameraSource;
  /** Lasts from `start` to the next stop or pause. @type {AbortController | null} */
  #run = null;
  /** The lens that the session has open, or had when its tab was hidden. @type {{id?: string} | null} */
  #ownLens = null;
  /** @type {Record<"content" | "tracking", AnchorSlamError | null>} */
  #problems = { content: null, tracking: null };
  /** When to load the surface, once there is a pose to load it around. */
  #surfaceDueS = Infinity;

  /** @param {string | URL} link @param {{token?: string, map?: string}} options */
  constructor(link, { token, map } = {}) {
    const { signal } = this.#lifetime;
    const linked = serverOfLink(parseLink(link));
    this.#server = { root: linked.root, token: token ?? linked.token, map: map ?? linked.map };
    this.#content = new ContentStore(this.#server);
    this.#cameraSource = isSupported() ? new CameraSource(this.#server, this.#sensors) : null;
    this.surface = new Surface(this.#server, () => this.#emit("surface", this.surface));
    followContent(
      this.#server,
      (place) => this.#describe(place),
      (failure) => this.#setProblem("content", failure),
      signal,
    );
    document.addEventListener("visibilitychange", () => this.#followVisibility(), { signal });
  }

  /** @template {keyof api.Events} Name @param {Name} name @param {(value: api.Events[Name]) => void} listener */
  on(name, listener) {
    const deliver = (/** @type {Event} */ event) => listener(/** @type {CustomEvent} */ (event).detail);
    this.#events.addEventListener(name, deliver);
    return () => this.#events.removeEventListener(name, deliver);
  }

  /** @param {api.StartOptions} options */
  async start(options = {}) {
    if (this.#lifetime.signal.aborted)
      throw new AnchorSlamError("ended", "The session is closed. Make a new one.");
    this.stop();
    this.#run = new AbortController();
    const { signal } = this.#run;
    this.#sensors.start();
    try {
      if (!(await this.#startXr(options, signal))) await this.#startCamera(options, signal);
    } catch (error) {
      if (signal.aborted) return;
      this.stop();
      throw error;
    }
    this.#locateOnEarth();
  }

  stop() {
    this.#run?.abort();
    this.#run = null;
    this.#ownLens = null;
    this.#sensors.stop();
    this.#setProblem("tracking", null);
  }

  close() {
    this.stop();
    this.#lifetime.abort();
    this.#cameraSource?.close();
  }

  async lenses() {
    const lenses = navigator.mediaDevices ? await listLenses() : [];
    return lenses.map((lens) => ({ ...lens, inUse: lens.id === this.#ownLens?.id }));
  }

  /** @type {api.Session["annotate"]} */
  annotate(annotation) {
    return this.#content.annotate(annotation);
  }

  /** @param {api.Annotation} annotation */
  updateAnnotation(annotation) {
    return this.#content.updateAnnotation(annotation);
  }

  /** @param {string} id */
  removeAnnotation(id) {
    return this.#content.removeAnnotation(id);
  }

  /** Returns false if the camera should be tried instead. @param {api.StartOptions} options @param {AbortSignal} signal */
  async #startXr({ xrOverlay, camera, lens }, signal) {
    const isTapped = navigator.userActivation?.isActive ?? true; // Or else WebXR would refuse, and not be tried again.
    if (!xrOverlay || camera || lens || !isTapped || !(await this.#xrWorks)) return false;
    const source = new XrSource(this.#server, this.#sensors, () => this.place?.metric ?? false);
    this.#xrWorks = source.run(xrOverlay, this.#listener(), signal).then(
      () => true,
      () => false, // The phone lacks ARCore, or the user declined.
    );
    return this.#xrWorks;
  }

  /** @param {api.StartOptions} options @param {AbortSignal} signal */
  async #startCamera({ camera, lens }, signal) {
    if (!this.#cameraSource)
      throw new AnchorSlamError(
        "unsupported",
        "Tracking needs Safari 16.4, Chrome 111, Firefox 132 or later.",
      );
    if (signal.aborted) return;
    if (camera) return this.#cameraSource.run(camera, this.#listener(), signal);
    const stream = await openOwnCamera(lens, signal);
    if (signal.aborted) return;
    this.#ownLens = { id: lensOf(stream) };
    this.#followVisibility(); // The tab may have been left while the browser was asking.
    await this.#cameraSource.run(stream, this.#listener(), signal);
  }

  /** Give up our own camera while the tab is hidden, and open it again afterwards. */
  #followVisibility() {
    const lens = this.#ownLens;
    if (lens && this.#run && document.hidden) {
      this.stop();
      this.#ownLens = lens;
      this.#emit("pause", "hidden");
    } else if (lens && !this.#run && !document.hidden) {
      this.start({ lens: lens.id }).catch((error) => this.#emit("stop", error));
    }
  }

  /** @returns {Listener} */
  #listener() {
    return {
      onFrame: (report) => this.#report(report),
      onPause: () => this.#emit("pause", "interrupted"),
      onStop: (error) => {
        this.stop();
        this.#emit("stop", error);
      },
    };
  }

  /** @param {Report} report */
  #report(report) {
    const { estimate, link } = report;
    this.#setProblem("tracking", link.status === null ? null : link);
    if (estimate.pose) this.#followSurface(estimate.pose.position);
    this.#emit("frame", new Frame(report, this.surface, this.place));
  }

  /** @param {api.Place} place */
  #describe({ name, metric, up, origin, annotations, mayAnnotate }) {
    this.place = { name, metric, up, origin, annotations, mayAnnotate };
    this.#surfaceDueS = 0;
    this.#locateOnEarth();
    this.#setProblem("content", null);
    this.#emit("place", this.place);
  }

  /** GPS and the compass are of use only on a geo-registered map, so no other asks for the user's place. */
  #locateOnEarth() {
    if (this.#run && this.place?.origin) this.#sensors.locateOnEarth();
  }

  /** @param {api.Vector} position */
  #followSurface(position) {
    if (performance.now() / 1000 < this.#surfaceDueS) return this.surface.follow(position);
    this.#surfaceDueS = Infinity;
    this.surface.load(position).catch((error) => {
      const isOlderServer = asApiError(error).status === 404;
      if (!isOlderServer) this.#surfaceDueS = performance.now() / 1000 + SURFACE_RETRY_S;
    });
  }

  /** @param {"content" | "tracking"} part @param {{status: number | null, message: string} | null} failure */
  #setProblem(part, failure) {
    this.#problems[part] = failure && errorOfCall(failure, this.#server);
    const problem = this.#problems.content ?? this.#problems.tracking;
    if (problem?.message === this.problem?.message) return;
    this.problem = problem;
    this.#emit("problem", problem);
  }

  /** @template {keyof api.Events} Name @param {Name} name @param {api.Events[Name]} detail */
  #emit(name, detail) {
    if (!this.#lifetime.signal.aborted) this.#events.dispatchEvent(new CustomEvent(name, { detail }));
  }
}

const isSupported = () =>
  "OffscreenCanvas" in window && "requestVideoFrameCallback" in HTMLVideoElement.prototype;

/** @param {string | URL} link */
function parseLink(link) {
  if (/^https?:\/\/[^/]/i.test(String(link))) return new URL(link);
  throw new AnchorSlamError(
    "unreachable",
    "The link is not an HTTPS URL. Give one that anchorslam share prints.",
  );
}
