// Drawing quads, wireframes and meshes in WebGL, behind a surface that is drawn into the depth buffer alone.

import { projectionOfCamera } from "../geometry/opengl.js";
import { subtract } from "../geometry/vectors.js";
import { linkProgram } from "../geometry/webgl.js";
import { LINE_WIDTH_PX, NEAR, QUAD_OPACITY } from "./shapes.js";

/** @import { Annotation, Tile, Vector } from "../anchorslam.js" */
/** @import { Viewpoint } from "./shapes.js" */

/** @typedef {{tiles: Tile[], oneSided?: boolean}} Occluder If one-sided, the backs of its triangles hide nothing. */
/** @typedef {{array: WebGLVertexArrayObject, buffers: WebGLBuffer[], count: number}} Geometry */
/** @typedef {{origin: Vector, faces: Geometry | null, edges: Geometry | null}} Model */

const SURFACE_DISTANCE = 1.04; // The surface is drawn this much farther off, so that its errors do not eat what lies on it.

// A face's vertex is `start`. An edge is an instance of a four-corner strip, from `start` to `end`.
const VERTEX_SHADER = `
layout(location = 0) in vec3 start;
layout(location = 1) in vec3 end;
uniform mat4 projection;
uniform mat3 worldFromCamera;
uniform vec3 origin; // In the camera's axes.
uniform float distanceFactor;
uniform vec2 halfWidth; // Of an edge, in clip space. Zero for faces.
out vec3 seen;
const float NEAR = ${1.01 * NEAR};

vec3 inCamera(vec3 offset) { return distanceFactor * (offset * worldFromCamera + origin); }
vec4 clip(vec3 point) { return projection * vec4(point.x, -point.yz, 1); }
vec3 cut(vec3 a, vec3 b) { return a.z < NEAR && b.z > NEAR ? mix(a, b, (NEAR - a.z) / (b.z - a.z)) : a; }

void main() {
  seen = inCamera(start);
  gl_Position = clip(seen);
  if (halfWidth.x == 0.0) return;
  vec4 a = clip(cut(seen, inCamera(end)));
  vec4 b = clip(cut(inCamera(end), seen));
  vec2 along = normalize((b.xy / b.w - a.xy / a.w) / halfWidth);
  vec2 side = (gl_VertexID & 1) == 0 ? vec2(-along.y, along.x) : vec2(along.y, -along.x);
  gl_Position = gl_VertexID < 2 ? a : b;
  gl_Position.xy += gl_Position.w * halfWidth * side;
}`;

const FRAGMENT_SHADER = `
uniform vec4 colour;
uniform bool shaded;
in vec3 seen;
out vec4 result;
void main() {
  float facing = abs(dot(normalize(cross(dFdx(seen), dFdy(seen))), vec3(0.4, 0.55, 0.73)));
  result = colour.a * vec4(colour.rgb * (shaded ? 0.45 + 0.55 * facing : 1.0), 1);
}`;

export class Solids {
  /** What is on the GPU. @type {Map<Annotation | Tile, Model>} */
  #models = new Map();

  /** Null if the browser has no WebGL 2. */
  static create() {
    const gl = document.createElement("canvas").getContext("webgl2");
    return gl && new Solids(gl);
  }

  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.gl = gl;
    const program = linkProgram(gl, VERTEX_SHADER, FRAGMENT_SHADER);
    const names = [
      "projection",
      "worldFromCamera",
      "origin",
      "distanceFactor",
      "halfWidth",
      "colour",
      "shaded",
    ];
    this.uniforms = Object.fromEntries(names.map((name) => [name, gl.getUniformLocation(program, name)]));
    gl.useProgram(program);
    gl.enable(gl.DEPTH_TEST);
    gl.enable(gl.BLEND);
    gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
  }

  /**
   * A canvas of this size that shows the shapes, less what the surface hides.
   * @param {Annotation[]} shapes @param {Occluder} surface @param {Viewpoint} viewpoint @param {{width: number, height: number}} size
   */
  draw(shapes, { tiles, oneSided }, viewpoint, { width, height }) {
    const { gl, uniforms } = this;
    if (gl.canvas.width !== width || gl.canvas.height !== height) Object.assign(gl.canvas, { width, height });
    this.#keepOnly(new Set([...shapes, ...tiles]));
    gl.viewport(0, 0, width, height);
    gl.depthMask(true);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.uniformMatrix4fv(uniforms.projection, false, projectionOfCamera(viewpoint.camera, NEAR, Infinity));
    gl.uniformMatrix3fv(uniforms.worldFromCamera, true, viewpoint.pose.rotation);
    gl.uniform1f(uniforms.distanceFactor, SURFACE_DISTANCE);
    gl.colorMask(false, false, false, false);
    if (oneSided) gl.enable(gl.CULL_FACE);
    for (const tile of tiles) this.#drawFaces(this.#bind(tile, viewpoint));
    gl.disable(gl.CULL_FACE);
    gl.colorMask(true, true, true, true);
    gl.uniform1f(uniforms.distanceFactor, 1);
    for (const shape of shapes.filter(({ kind }) => kind === "mesh")) this.#drawShape(shape, viewpoint);
    gl.depthMask(false); // One sees through the rest.
    for (const shape of shapes.filter(({ kind }) => kind !== "mesh")) this.#drawShape(shape, viewpoint);
    return gl.canvas;
  }

  /** @param {Annotation} shape @param {Viewpoint} viewpoint */
  #drawShape(shape, viewpoint) {
    const { gl, uniforms } = this;
    const model = this.#bind(shape, viewpoint);
    const colour = [16, 8, 0].map((shift) => ((shape.colour >> shift) & 255) / 255);
    gl.uniform1i(uniforms.shaded, Number(shape.kind === "mesh"));
    gl.uniform4fv(uniforms.colour, [...colour, shape.kind === "mesh" ? 1 : QUAD_OPACITY]);
    this.#drawFaces(model);
    if (!model.edges) return;
    const { width, height } = viewpoint.camera;
    gl.uniform4fv(uniforms.colour, [...colour, 1]);
    gl.uniform2f(uniforms.halfWidth, LINE_WIDTH_PX / width, LINE_WIDTH_PX / height);
    gl.bindVertexArray(model.edges.array);
    gl.drawArraysInstanced(gl.TRIANGLE_STRIP, 0, 4, model.edges.count);
  }

  /** @param {Model} model */
  #drawFaces({ faces }) {
    const { gl } = this;
    if (!faces) return;
    gl.uniform2f(this.uniforms.halfWidth, 0, 0);
    gl.bindVertexArray(faces.array);
    gl.drawElements(gl.TRIANGLES, faces.count, gl.UNSIGNED_INT, 0);
  }

  /** Upload a thing if it is new, and place it. Its origin is taken off here, in double precision. @param {Annotation | Tile} thing @param {Viewpoint} viewpoint */
  #bind(thing, { pose }) {
    const model = this.#models.get(thing) ?? upload(this.gl, thing);
    this.#models.set(thing, model);
    this.gl.uniform3fv(this.uniforms.origin, pose.applyInverse(model.origin));
    return model;
  }

  /** @param {Set<Annotation | Tile>} things */
  #keepOnly(things) {
    for (const [thing, { faces, edges }] of this.#models) {
      if (things.has(thing)) continue;
      this.#models.delete(thing);
      for (const geometry of [faces, edges].filter((each) => each !== null)) {
        this.gl.deleteVertexArray(geometry.array);
        for (const buffer of geometry.buffers) this.gl.deleteBuffer(buffer);
      }
    }
  }
}

/** @param {WebGL2RenderingContext} gl @param {Annotation | Tile} thing @returns {Model} */
function upload(gl, thing) {
  if ("positions" in thing)
    return { origin: thing.origin, faces: uploadFaces(gl, thing.positions, thing.indices), edges: null };
  const { kind, vertices, indices } = thing;
  const offsets = vertices.map((vertex) => subtract(vertex, vertices[0]));
  const triangles = kind === "quad" ? [0, 1, 2, 0, 2, 3] : indices;
  const ends = (kind === "quad" ? [0, 1, 1, 2, 2, 3, 3, 0] : indices).flatMap((index) => offsets[index]);
  return {
    origin: vertices[0],
    faces:
      kind === "wireframe"
        ? null
        : uploadFaces(gl, new Float32Array(offsets.flat()), new Uint32Array(triangles)),
    edges: kind === "mesh" ? null : uploadEdges(gl, new Float32Array(ends)),
  };
}

/** @param {WebGL2RenderingContext} gl @param {Float32Array} positions @param {Uint32Array} indices @returns {Geometry} */
function uploadFaces(gl, positions, indices) {
  const array = gl.createVertexArray();
  gl.bindVertexArray(array);
  const buffers = [fill(gl, gl.ARRAY_BUFFER, positions), fill(gl, gl.ELEMENT_ARRAY_BUFFER, indices)];
  gl.enableVertexAttribArray(0);
  gl.vertexAttribPointer(0, 3, gl.FLOAT, false, 0, 0);
  return { array, buffers, count: indices.length };
}

/** @param {WebGL2RenderingContext} gl @param {Float32Array} ends Six numbers an edge. @returns {Geometry} */
function uploadEdges(gl, ends) {
  const array = gl.createVertexArray();
  gl.bindVertexArray(array);
  const buffers = [fill(gl, gl.ARRAY_BUFFER, ends)];
  for (const end of [0, 1]) {
    gl.enableVertexAttribArray(end);
    gl.vertexAttribPointer(end, 3, gl.FLOAT, false, 24, 12 * end);
    gl.vertexAttribDivisor(end, 1);
  }
  return { array, buffers, count: ends.length / 6 };
}

/** @param {WebGL2RenderingContext} gl @param {GLenum} target @param {ArrayBufferView} content */
function fill(gl, target, content) {
  const buffer = gl.createBuffer();
  gl.bindBuffer(target, buffer);
  gl.bufferData(target, content, gl.STATIC_DRAW);
  return buffer;
}
