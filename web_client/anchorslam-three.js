// The three.js adapter. anchorslam-three.d.ts declares and documents it.

import { levelFromWorld } from "./geometry/vectors.js";

/** @import * as Three from "three" */
/** @import * as api from "./anchorslam-three.js" */
/** @import { Frame, Session, Tile, Vector } from "./anchorslam.js" */

const SURFACE_DISTANCE = 1.02; // The surface is drawn this much farther off, so that its errors do not eat what stands on it.

/** @implements {api.ThreeView} */
export class ThreeView {
  #three;
  #session;
  #stage;
  #background;
  #occluder;
  #depthOnly;
  #stopListening;
  #sceneFromMap;
  /** The frame on show, in the canvas's CSS pixels. @type {Frame | null} */
  #shown = null;
  /** @type {Tile[]} */
  #tiles = [];

  /**
   * @param {typeof Three} three @param {Session} session
   * @param {{renderer: Three.WebGLRenderer, scene: Three.Scene, camera: Three.PerspectiveCamera}} stage
   */
  constructor(three, session, stage) {
    this.#three = three;
    this.#session = session;
    this.#stage = stage;
    this.#sceneFromMap = new three.Matrix4();
    this.#background = new three.Texture();
    Object.assign(this.#background, {
      colorSpace: three.SRGBColorSpace,
      generateMipmaps: false,
      flipY: false,
    });
    this.#background.minFilter = three.LinearFilter;
    this.#depthOnly = new three.MeshBasicMaterial({ colorWrite: false, side: three.DoubleSide });
    this.#occluder = new three.Group();
    this.#occluder.matrixAutoUpdate = false;
    stage.scene.add(this.#occluder);
    this.#stopListening = session.on("frame", (frame) => this.#draw(frame));
  }

  /** @param {{clientX: number, clientY: number}} event */
  hitTest({ clientX, clientY }) {
    const { left, top } = this.#stage.renderer.domElement.getBoundingClientRect();
    const hit = this.#shown?.hitTest(clientX - left - 0.5, clientY - top - 0.5);
    if (!hit) return null;
    return { ...hit, point: this.fromMap(hit.point), normal: hit.normal && this.fromMap(hit.normal) };
  }

  /** @param {Vector} point */
  fromMap(point) {
    return new this.#three.Vector3().fromArray(point).applyMatrix4(this.#level()).toArray();
  }

  /** @param {Vector} point */
  toMap(point) {
    return new this.#three.Vector3()
      .fromArray(point)
      .applyMatrix4(this.#level().clone().transpose())
      .toArray();
  }

  dispose() {
    this.#stopListening();
    this.#setTiles([]);
    this.#occluder.removeFromParent();
    this.#depthOnly.dispose();
    this.#background.dispose();
    this.#stage.scene.background = null;
  }

  /** sceneFromMap, which turns the map's up to +y. */
  #level() {
    const r = levelFromWorld(this.#session.place?.up ?? [0, 0, 1]);
    // biome-ignore format: a matrix
    return this.#sceneFromMap.set(
      r[0], r[1], r[2], 0,
      r[6], r[7], r[8], 0,
      -r[3], -r[4], -r[5], 0,
      0, 0, 0, 1,
    );
  }

  /** @param {Frame} frame */
  #draw(frame) {
    const { renderer, scene, camera } = this.#stage;
    const { clientWidth: width, clientHeight: height } = renderer.domElement;
    if (!width || !height) return;
    const size = renderer.getSize(new this.#three.Vector2());
    if (size.x !== width || size.y !== height) this.#resize(width, height);
    this.#shown = frame.cover(width, height);
    this.#showPicture(frame.picture, width / height);
    const { mask } = camera.layers;
    if (frame.cameraMatrix && this.#session.place) this.#moveCamera(this.#shown, frame.cameraMatrix);
    else camera.layers.disableAll(); // With no pose, only the picture is drawn.
    renderer.render(scene, camera);
    camera.layers.mask = mask;
  }

  /** Match the canvas's pixels to its size on the page. @param {number} width @param {number} height */
  #resize(width, height) {
    const { renderer } = this.#stage;
    renderer.setSize(width, height, false);
    // A canvas that CSS does not size has grown by the pixel ratio, and would on every frame.
    if (renderer.domElement.clientWidth !== width) renderer.setSize(width, height);
  }

  /** @param {ImageBitmap | null} picture @param {number} aspect The canvas's, which the picture is cropped to. */
  #showPicture(picture, aspect) {
    const texture = this.#background;
    this.#stage.scene.background = picture && texture;
    if (!picture) return;
    // A texture cannot change its size. The last picture is closed by now, and no longer knows its own.
    const size = `${picture.width}x${picture.height}`;
    if (texture.userData.size !== size) texture.dispose();
    texture.userData.size = size;
    texture.image = picture;
    texture.needsUpdate = true;
    const excess = picture.width / picture.height / aspect;
    texture.center.set(0.5, 0.5);
    texture.repeat.set(Math.min(1, 1 / excess), -Math.min(1, excess)); // WebGL cannot flip a bitmap as it loads it.
  }

  /** @param {Frame} frame @param {number[]} cameraMatrix */
  #moveCamera(frame, cameraMatrix) {
    const { camera } = this.#stage;
    const sceneFromMap = this.#level();
    camera.matrix.fromArray(cameraMatrix).premultiply(sceneFromMap);
    camera.matrix.decompose(camera.position, camera.quaternion, camera.scale);
    camera.projectionMatrix.fromArray(frame.projectionMatrix(camera.near, camera.far));
    camera.projectionMatrixInverse.copy(camera.projectionMatrix).invert();
    // Scaled about the camera, the surface keeps its outlines.
    const shift = camera.position.clone().multiplyScalar(1 - SURFACE_DISTANCE);
    this.#occluder.matrix.makeScale(SURFACE_DISTANCE, SURFACE_DISTANCE, SURFACE_DISTANCE);
    this.#occluder.matrix.multiply(sceneFromMap).setPosition(shift);
    this.#occluder.matrixWorldNeedsUpdate = true;
    if (this.#session.surface.tiles !== this.#tiles) this.#setTiles(this.#session.surface.tiles);
  }

  /** @param {Tile[]} tiles */
  #setTiles(tiles) {
    const three = this.#three;
    for (const mesh of this.#occluder.children) /** @type {Three.Mesh} */ (mesh).geometry.dispose();
    this.#occluder.clear();
    this.#tiles = tiles;
    for (const { origin, positions, indices } of tiles) {
      const geometry = new three.BufferGeometry();
      geometry.setAttribute("position", new three.BufferAttribute(positions, 3));
      geometry.setIndex(new three.BufferAttribute(indices, 1));
      const mesh = new three.Mesh(geometry, this.#depthOnly);
      mesh.position.fromArray(origin);
      mesh.renderOrder = Number.MIN_SAFE_INTEGER; // Before all that it may hide.
      mesh.raycast = () => {}; // The app's own picking should not find it.
      this.#occluder.add(mesh);
    }
  }
}
