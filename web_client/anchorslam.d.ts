/** x, y and z. In the map's frame and unit, unless said otherwise. */
export type Vector = number[];

/** A 4×4 matrix, column by column, as WebGL takes it. */
export type Matrix = number[];

/** A camera's pose in one map of a server, frame by frame, and the content that all of its users share. */
export class Session {
  /**
   * Connect, and follow the place and its content. The camera stays off until `start`.
   * @param link A link that `anchorslam share` prints, or the URL of a web port, up to its last slash.
   * @param options They replace the link's `token` and `map`.
   */
  constructor(link: string | URL, options?: { token?: string; map?: string });

  /** The map and its content. Null until the server has answered. */
  readonly place: Place | null;
  /** The map's surface. It is fetched after the first pose, so as not to delay that. */
  readonly surface: Surface;
  /** What is now wrong with the link to the server. The session goes on tracking, and tries again by itself. */
  readonly problem: AnchorSlamError | null;

  /** Listen for one of the events. Returns a function that stops listening. */
  on<Name extends keyof Events>(name: Name, listener: (value: Events[Name]) => void): () => void;
  /**
   * Start the frames, or change their camera. Call it during a tap, as only then do phones give their motion
   * sensors and WebXR. Rejects with an `AnchorSlamError` if there is no camera to be had.
   */
  start(options?: StartOptions): Promise<void>;
  /** End the frames, and give up a camera that the session opened. It can be started again. */
  stop(): void;
  /** Stop for good, and leave the server. */
  close(): void;
  /** The cameras that do not face the user. Browsers list them once the session has started. */
  lenses(): Promise<Lens[]>;

  /** Add content for everyone to see. By default it is an amber label. The token must have the right to annotate. */
  annotate(annotation: Partial<Annotation> & Pick<Annotation, "vertices">): Promise<Annotation>;
  /** Replace the annotation that has this one's id. */
  updateAnnotation(annotation: Annotation): Promise<Annotation>;
  /** Remove an annotation. One that is already gone is no error. */
  removeAnnotation(id: string): Promise<void>;
}

/** Where the frames come from. By default, the main camera on the back. */
export interface StartOptions {
  /** The app's own camera, or a video that it plays. The session never stops it. */
  camera?: MediaStream | HTMLVideoElement;
  /** The `id` of one of `lenses()`. */
  lens?: string;
  /**
   * Prefer WebXR's tracking where it has camera access, as on Android. The browser then shows the camera itself,
   * full screen, with this element over it, and frames have no picture.
   */
  xrOverlay?: Element;
}

/** What a session tells its listeners, by the event's name. */
export interface Events {
  /** A frame has been tracked. */
  frame: Frame;
  /** The server has answered for the first time, or the map or its content has changed. */
  place: Place;
  /** The surface's tiles have changed. */
  surface: Surface;
  /** The link has a new problem, or has none any more. */
  problem: AnchorSlamError | null;
  /** The last frame is no longer live, as the tab is hidden or the system has the camera. Frames resume by themselves. */
  pause: "hidden" | "interrupted";
  /** The frames have ended, for a reason other than a call of `stop`. */
  stop: AnchorSlamError;
}

/** One picture of the camera, and where it was taken. */
export interface Frame {
  /** "coasting" has a pose that the map does not confirm, and that drifts. "searching" and "lost" have none. */
  readonly state: "searching" | "tracking" | "coasting" | "lost";
  /** Why there is no pose, or no better one. It may be empty. */
  readonly reason: string;
  /** When the picture was taken, on the clock of `performance.now`. */
  readonly timeS: number;
  /** The picture that the pose belongs to. It lasts until the next frame. Null under WebXR. */
  readonly picture: ImageBitmap | null;
  /** The camera, in the picture's pixels. The server estimates its focal length. */
  readonly camera: Camera;
  /** worldFromCamera, where the camera looks along +z, with x right and y down. */
  readonly pose: Pose | null;
  /** The same pose for WebGL, whose camera looks along -z, with y up. It is the inverse of the view matrix. */
  readonly cameraMatrix: Matrix | null;
  /** The position's standard deviation, in the map's unit. Infinite without a pose. */
  readonly positionSigma: number;
  /** The orientation's standard deviation. Infinite without a pose. */
  readonly orientationSigmaDeg: number;
  /** The camera's place in WGS-84 and the heading of its axis, if the map is on the Earth. */
  readonly geoPose: { latitudeDeg: number; longitudeDeg: number; headingDeg: number } | null;
  /** How long tracking took. */
  readonly trackMs: number;

  /** WebGL's projection matrix for `camera`, with these clipping planes. */
  projectionMatrix(near: number, far: number): Matrix;
  /** This frame with its camera in the pixels of an element that shows the picture with `object-fit: cover`. */
  cover(width: number, height: number): Frame;
  /** What a pixel shows: the surface, or where that has a hole, a plane through the tracked points. */
  hitTest(x: number, y: number): Hit | null;
  /** A point's pixel, and whether the surface hides it. Null if it is behind the camera, or there is no pose. */
  project(point: Vector): { x: number; y: number; hidden: boolean } | null;
}

/** A pinhole camera. Pixel centres are at integers. */
export interface Camera {
  readonly width: number;
  readonly height: number;
  readonly fx: number;
  readonly fy: number;
  readonly cx: number;
  readonly cy: number;
  /** The pixel of a point in the camera's axes. */
  project(point: Vector): { x: number; y: number };
  /** A pixel's point at depth 1, in the camera's axes. */
  ray(x: number, y: number): Vector;
  /** Whether a pixel is in the picture, and at least `margin` from its edge. */
  contains(pixel: { x: number; y: number }, margin?: number): boolean;
}

/** A rigid transform. */
export interface Pose {
  readonly position: Vector;
  /** A 3×3 matrix, row by row. */
  readonly rotation: number[];
  /** The same rotation as Hamilton's x, y, z and w. */
  readonly quaternion: number[];
  /** Take a point from the camera's axes to the world. */
  apply(point: Vector): Vector;
  /** Take a point from the world to the camera's axes. */
  applyInverse(point: Vector): Vector;
  /** cameraFromWorld. */
  inverse(): Pose;
  /** aFromB.compose(bFromC) is aFromC. */
  compose(other: Pose): Pose;
}

/** Where a ray meets something real. */
export interface Hit {
  point: Vector;
  /** Of length 1, and facing the ray. Null for a hit on the tracked points. */
  normal: Vector | null;
  distance: number;
}

/** The mesh of the place. It has no tiles if the map has no surface, and in a large map only those nearby. */
export interface Surface {
  /** A new array whenever they change. */
  readonly tiles: Tile[];
  /** Where a ray first meets the surface. */
  hit(origin: Vector, direction: Vector): Hit | null;
  /** Whether the surface lies clearly between an eye and a point. */
  hides(eye: Vector, point: Vector): boolean;
}

/** A part of the surface. */
export interface Tile {
  origin: Vector;
  /** x, y and z of each vertex, as offsets from the origin. */
  positions: Float32Array;
  /** Red, green and blue of each vertex. */
  colours: Uint8Array;
  /** Three for each triangle, anticlockwise from the side that was seen. */
  indices: Uint32Array;
}

/** A map, and what is placed in it. */
export interface Place {
  name: string;
  /** False if the map's unit is arbitrary. */
  metric: boolean;
  /** Against gravity, and of length 1. */
  up: Vector;
  /** If the map is on the Earth, its frame is metres east, north and up from here. */
  origin: { latitudeDeg: number; longitudeDeg: number; heightM: number } | null;
  annotations: Annotation[];
  /** Whether the token may change them. */
  mayAnnotate: boolean;
}

/** A piece of shared content. */
export interface Annotation {
  /** Up to 64 letters, digits and hyphens. Give your own, and trying again cannot add it twice. */
  id: string;
  kind: "label" | "quad" | "wireframe" | "mesh";
  /** Another user's words: show them as text, never as markup. */
  text: string;
  /** One for a label, and four for a quad, in order round its edge. */
  vertices: Vector[];
  /** Vertex numbers: pairs for a wireframe, and triples for a mesh. */
  indices: number[];
  /** 0xRRGGBB. */
  colour: number;
}

/** One of the device's cameras. */
export interface Lens {
  id: string;
  /** The browser's name for it. */
  label: string;
  /** Whether the frames now come from it. */
  inUse: boolean;
}

/** A failure, whose message names the cause and the remedy. */
export class AnchorSlamError extends Error {
  constructor(code: ErrorCode, message: string);
  readonly code: ErrorCode;
}

/** The first five are of the server. "insecure" is a page without HTTPS, and "ended" is the user leaving WebXR. */
export type ErrorCode =
  | "unreachable"
  | "unauthorized"
  | "forbidden"
  | "busy"
  | "refused"
  | "camera-blocked"
  | "camera-missing"
  | "camera-unavailable"
  | "insecure"
  | "unsupported"
  | "crashed"
  | "ended";
