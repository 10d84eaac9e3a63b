import { byId, contextOf } from "../content/dom.js";
import { surfaceAt } from "../geometry/surface.js";
import { norm, quantile, rotate } from "../geometry/vectors.js";
import { Surface } from "../surface/surface.js";
import { drawPoints, drawViews } from "./cloud.js";
import { Painter } from "./painter.js";

/** @import { Viewpoint } from "../content/shapes.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Description } from "../link/messages.js" */

const CLICK_REACHES_PX = [10, 30]; // Near points first: further out, more of them are of surfaces behind.
const VIEW_REACH_PX = 16;
const PROBES = [0.1, 0.3, 0.5, 0.7, 0.9]; // Across and down a view's picture.
const MAX_CANDIDATES = 60; // For the view to open on.
const NEAR_OF_DISTANCE = 0.01;

/** The place itself: its surface, or its points where there is no surface or no WebGL, and its views. */
export class Scene {
  /** @param {Server} server @param {Description} map With its points and views. @param {() => void} onChange */
  constructor(server, map, onChange) {
    this.map = map;
    this.surface = new Surface(server, onChange);
    this.surface.oneSided = true;
    this.painter = new Painter(/** @type {HTMLCanvasElement} */ (byId("surface")), onChange);
  }

  get showsSurface() {
    return this.painter.works && this.surface.tiles.length > 0;
  }

  /**
   * @param {Viewpoint} viewpoint @param {{size: number, distance: number}} orbit
   * @param {{points: boolean, views: boolean}} extras
   */
  draw(viewpoint, { size, distance }, extras) {
    const { width, height } = viewpoint.camera;
    const context = contextOf(byId("picture"));
    Object.assign(context.canvas, { width, height });
    this.painter.draw(this.surface.tiles, viewpoint, NEAR_OF_DISTANCE * distance);
    if (extras.points || !this.showsSurface) drawPoints(context, this.map, viewpoint, size);
    if (extras.views) drawViews(context, this.map, viewpoint, size);
  }

  /** What a pixel shows: the surface, or where that has a hole, a plane through the points. @param {Viewpoint} viewpoint @param {number} x @param {number} y */
  pointAt({ camera, pose }, x, y) {
    const ray = camera.ray(x, y);
    return (
      this.surface.hit(pose.position, rotate(pose.rotation, ray))?.point ??
      CLICK_REACHES_PX.map((reach) => surfaceAt(this.map.points, pose, ray, reach / camera.fx)).find(Boolean)
    );
  }

  /** The number of the view that is drawn nearest to a pixel, or -1 if none is near. @param {Viewpoint} viewpoint @param {number} x @param {number} y */
  viewAt({ camera, pose }, x, y) {
    const gaps = this.map.views.map((view) => {
      const point = pose.applyInverse(view.pose.position);
      const pixel = camera.project(point);
      return point[2] > 0 ? Math.hypot(pixel.x - x, pixel.y - y) : Infinity;
    });
    return gaps.indexOf(Math.min(...gaps, VIEW_REACH_PX));
  }

  /** How far off the things in a view typically are. Undefined if none is known. @param {Viewpoint} view */
  distanceSeen(view) {
    const { camera, pose } = view;
    const onSurface = this.#distances(view);
    if (onSurface.length) return quantile(onSurface);
    const isSeen = (/** @type {number[]} */ point) => point[2] > 0 && camera.contains(camera.project(point));
    const seen = this.map.points.map((point) => pose.applyInverse(point)).filter(isSeen);
    return seen.length ? quantile(seen.map(norm), 0.3) : undefined;
  }

  /** The number of the view that shows the place best: its picture is full of surface, and that from afar. */
  bestView() {
    const step = Math.ceil(this.map.views.length / MAX_CANDIDATES);
    const scores = this.map.views.map((view, number) => {
      const distances = number % step ? [] : this.#distances(view);
      return distances.length && distances.length ** 3 * quantile(distances);
    });
    return scores.indexOf(Math.max(...scores));
  }

  /** To the surface, at those probes in a view that meet it. @param {Viewpoint} view */
  #distances({ camera, pose }) {
    return PROBES.flatMap((x) => PROBES.map((y) => camera.ray(x * camera.width, y * camera.height)))
      .map((ray) => this.surface.hit(pose.position, rotate(pose.rotation, ray)))
      .flatMap((hit) => (hit ? [hit.distance] : []));
  }
}
