import { add, dot, norm, scale, subtract, unit } from "../geometry/vectors.js";
import { call } from "../link/api.js";
import { BoxTree } from "./rays.js";
import { decodeTile } from "./tile.js";

/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Server } from "../link/api.js" */
/** @import { Tile } from "./tile.js" */

const TIMEOUT_S = 120;
const RETRY_MS = 5000;
const HIDING_MARGIN = 0.06; // As a share of the distance. It keeps content on a wall visible, despite errors in both.

/** The part of a map's surface that is near the user. It is empty until it is loaded, and if the map has none. */
export class Surface {
  /** A new array whenever it changes. @type {Tile[]} */
  tiles = [];
  /** Whether triangles are there only from the side that was seen, as when their backs are not drawn. */
  oneSided = false;
  /** By tile and placement: a tile keeps its id when its map is scaled. @type {Map<string, BoxTree>} */
  #trees = new Map();
  /** @type {Vector | undefined} */
  #near;
  #refreshDistance = 0;
  #following = false;

  /** @param {Server} server @param {() => void} onChange */
  constructor(server, onChange = () => {}) {
    this.server = server;
    this.onChange = onChange;
  }

  /** Fetch the tiles nearest to a point in the world. Those that are held are not sent again. @param {Vector | undefined} near */
  async load(near = this.#near) {
    const held = this.#trees;
    const knownTiles = this.tiles.map(({ id }) => id);
    const request = { near: near && { x: near[0], y: near[1], z: near[2] } };
    const ask = (/** @type {object} */ message) =>
      call(this.server, "surface", message, { timeoutS: TIMEOUT_S });
    const keyOf = (/** @type {any} */ tile) => JSON.stringify([tile.id, tile.worldFromTile]);
    const isUsable = (/** @type {any} */ tile) => tile.content || held.has(keyOf(tile));
    let answer = await ask({ ...request, knownTiles });
    if (answer.tiles && !answer.tiles.every(isUsable)) answer = await ask(request);
    const trees = new Map();
    for (const tile of answer.tiles ?? [])
      trees.set(keyOf(tile), held.get(keyOf(tile)) ?? new BoxTree(await decodeTile(tile)));
    this.#near = near;
    this.#refreshDistance = answer.refreshDistance ?? 0;
    if (trees.size === this.#trees.size && [...trees.keys()].every((key) => this.#trees.has(key))) return;
    this.#trees = trees;
    this.tiles = [...trees.values()].map(({ tile }) => tile);
    this.onChange();
  }

  /** In a map too large to hold whole, load other tiles in the background once the user has moved far. @param {Vector} position */
  follow(position) {
    if (this.#following || !this.#refreshDistance) return;
    if (this.#near && norm(subtract(position, this.#near)) < this.#refreshDistance) return;
    this.#following = true;
    this.load(position)
      .catch(() => new Promise((resolve) => setTimeout(resolve, RETRY_MS)))
      .then(() => {
        this.#following = false;
      });
  }

  /**
   * Where a ray first meets the surface, with the normal there facing the ray. Null if it misses.
   * @param {Vector} origin @param {Vector} direction @param {number} limit The largest distance.
   */
  hit(origin, direction, limit = Infinity) {
    const along = unit(direction);
    let nearest = /** @type {{distance: number, normal: Vector} | null} */ (null);
    for (const tree of this.#trees.values())
      nearest = tree.hit(origin, along, nearest?.distance ?? limit, this.oneSided) ?? nearest;
    if (!nearest) return null;
    const { distance, normal } = nearest;
    const facing = scale(unit(normal), -Math.sign(dot(normal, along)));
    return { point: add(origin, along, distance), normal: facing, distance };
  }

  /** Whether the surface lies clearly between an eye and a point. @param {Vector} eye @param {Vector} point */
  hides(eye, point) {
    const toPoint = subtract(point, eye);
    return this.hit(eye, toPoint, (1 - HIDING_MARGIN) * norm(toPoint)) !== null;
  }
}
