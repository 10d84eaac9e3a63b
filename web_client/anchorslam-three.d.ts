import type { Hit, Session, Vector } from "./anchorslam.js";

/**
 * Renders a three.js scene on each frame of a session: over the frame's picture, from its pose, and behind the
 * map's surface. With no pose it renders the picture alone. To animate, listen for frames before making the view.
 *
 * The scene is the map turned so that y is up, as in the `.glb` of `map export --format surface`.
 */
export class ThreeView {
  /**
   * @param three The app's own three.js: `import * as THREE from "three"`.
   * @param stage A `WebGLRenderer`, a `Scene` and a `PerspectiveCamera` with no parent. Size the renderer's canvas
   * by CSS. For WebXR, the renderer needs `alpha: true`.
   */
  constructor(three: object, session: Session, stage: { renderer: object; scene: object; camera: object });

  /** What is under a click or a touch, in the scene's frame. */
  hitTest(event: { clientX: number; clientY: number }): Hit | null;
  /** A point of the map, such as an annotation's vertex, in the scene. The session must have its `place`. */
  fromMap(point: Vector): Vector;
  /** A point of the scene in the map, as an annotation needs it. */
  toMap(point: Vector): Vector;
  /** Stop rendering, and free what the view made. */
  dispose(): void;
}
