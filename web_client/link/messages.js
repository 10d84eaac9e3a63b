// Between the page's own types and the JSON mapping of protos/localization.proto.
// That mapping leaves out every field that is zero or empty, and writes 64-bit integers as strings.

import { Camera } from "../geometry/camera.js";
import { Pose } from "../geometry/pose.js";
import { add, fromQuaternion, toQuaternion, unit } from "../geometry/vectors.js";

/** @import { Geodetic } from "../geometry/geodesy.js" */
/** @import { Vector } from "../geometry/vectors.js" */
/** @import { Keyframe, Similarity } from "../tracking/engine.js" */

/**
 * @typedef {object} Answer
 * @property {{pose: Pose, sigma: number, orientationSigmaDeg: number} | null} fix
 * @property {Similarity | null} worldFromLocal
 * @property {{ray: Vector, sigma: number, point: Vector}[]} anchors Of the keyframe that was sent.
 * @property {number} focalFactor
 * @property {string} reason
 * @property {number} minIntervalS
 * @property {number} serverS
 */
/** @typedef {{gps?: Geodetic | Omit<Geodetic, "heightM">, accuracyM?: number, headingDeg?: number, upInCamera?: Vector}} Prior */
/** @typedef {import("../anchorslam.js").Annotation} Annotation */
/** @typedef {ReturnType<typeof decodeDescription>} Description */

const KIND = "ANNOTATION_KIND_";

/**
 * @param {number} id @param {Keyframe} keyframe @param {Map<number, Pose>} poses
 * @param {{jpeg: Uint8Array, width: number, height: number}} picture @param {Prior} prior
 */
export function encodeKeyframe(id, keyframe, poses, picture, prior) {
  const { camera, localMapId, worldFromLocal, metric, estimateFocal } = keyframe;
  return {
    requestId: id,
    keyframeId: id,
    localMapId,
    image: { jpeg: toBase64(picture.jpeg), camera: camera.resized(picture), estimateFocal },
    poses: [...poses].map(([keyframeId, pose]) => ({ keyframeId, localFromCamera: encodePose(pose) })),
    worldFromLocal: worldFromLocal && { scale: worldFromLocal.scale, ...encodePose(worldFromLocal.pose) },
    prior: { ...prior, upInCamera: prior.upInCamera && encodeVector(prior.upInCamera) },
    metric,
  };
}

/** @param {any} message @returns {Answer} */
export function decodeAnswer(message) {
  const { fix, worldFromLocal, anchors = {}, timings = {} } = message;
  const points = triples(anchors.offsets, anchors.origin);
  return {
    fix: fix
      ? {
          pose: decodePose(fix.worldFromCamera),
          sigma: fix.positionSigma ?? 0,
          orientationSigmaDeg: fix.orientationSigmaDeg ?? 0,
        }
      : null,
    worldFromLocal: worldFromLocal ? { pose: decodePose(worldFromLocal), scale: worldFromLocal.scale } : null,
    anchors: points
      .map((point, row) => ({
        ray: [anchors.rays[2 * row], anchors.rays[2 * row + 1], 1],
        sigma: anchors.sigmas[row],
        point,
      }))
      .filter((_, row) => anchors.keyframeIds[row] === message.keyframeId),
    focalFactor: message.focalFactor ?? 0,
    reason: message.reason ?? "",
    minIntervalS: message.minIntervalS ?? 0,
    serverS:
      ["queueMs", "extractMs", "matchMs", "registerMs"].reduce(
        (sum, stage) => sum + (timings[stage] ?? 0),
        0,
      ) / 1000,
  };
}

/** @param {any} message */
export function decodeDescription(message) {
  /** @type {{annotations?: any[], views?: any[]}} */
  const { annotations = [], views = [] } = message;
  return {
    /** @type {string} */
    name: message.map ?? "",
    /** @type {string} */
    revision: message.revision,
    metric: Boolean(message.metric),
    mayAnnotate: Boolean(message.mayAnnotate),
    up: unit(decodeVector(message.up)),
    /** @type {Geodetic | null} */
    origin: message.origin ? { latitudeDeg: 0, longitudeDeg: 0, heightM: 0, ...message.origin } : null,
    annotations: annotations.map(decodeAnnotation),
    points: triples(message.pointOffsets, message.pointsOrigin),
    colours: Uint8Array.from(atob(message.pointColours ?? ""), (character) => character.charCodeAt(0)),
    views: views.map((view) => ({
      pose: decodePose(view.worldFromCamera),
      camera: new Camera({ cx: 0, cy: 0, ...view.camera }),
    })),
  };
}

/** @param {Annotation} annotation */
export const encodeAnnotation = (annotation) => ({
  ...annotation,
  kind: KIND + annotation.kind.toUpperCase(),
  vertices: annotation.vertices.flat(),
});

/** @param {any} message @returns {Annotation} */
export function decodeAnnotation({
  id,
  kind = `${KIND}LABEL`,
  text = "",
  vertices,
  indices = [],
  colour = 0,
}) {
  return {
    id,
    kind: kind.slice(KIND.length).toLowerCase(),
    text,
    vertices: triples(vertices),
    indices,
    colour,
  };
}

/** @param {number[]} flat @param {object} [origin] */
function triples(flat = [], origin = undefined) {
  const shift = decodeVector(origin);
  return Array.from({ length: flat.length / 3 }, (_, row) => add(flat.slice(3 * row, 3 * row + 3), shift));
}

/** @param {Vector} vector */
const encodeVector = ([x, y, z]) => ({ x, y, z });

/** @param {{x?: number, y?: number, z?: number}} message */
const decodeVector = ({ x = 0, y = 0, z = 0 } = {}) => [x, y, z];

/** @param {Pose} pose */
function encodePose({ rotation, position }) {
  const [x, y, z, w] = toQuaternion(rotation);
  return { rotation: { x, y, z, w }, translation: encodeVector(position) };
}

/** @param {any} message */
const decodePose = ({ rotation, translation }) =>
  new Pose(fromQuaternion([...decodeVector(rotation), rotation.w ?? 0]), decodeVector(translation));

/** @param {Uint8Array} bytes */
export function toBase64(bytes) {
  let text = "";
  for (let start = 0; start < bytes.length; start += 8192)
    text += String.fromCharCode(...bytes.subarray(start, start + 8192));
  return btoa(text);
}
