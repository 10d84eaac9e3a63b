// Drawing a map's surface in WebGL. Walls that face away are left out, so that one looks into the rooms.

import { projectionOfCamera } from "../geometry/opengl.js";
import { linkProgram } from "../geometry/webgl.js";

/** @import { Viewpoint } from "../content/shapes.js" */
/** @import { Tile } from "../surface/tile.js" */

const VERTEX_SHADER = `
layout(location = 0) in vec3 offset;
layout(location = 1) in vec3 colour;
uniform mat4 projection;
uniform mat3 worldFromCamera;
uniform vec3 origin; // The tile's, in the camera's axes.
out vec3 blended;
void main() {
  vec3 seen = offset * worldFromCamera + origin;
  gl_Position = projection * vec4(seen.x, -seen.yz, 1);
  blended = colour;
}`;

const FRAGMENT_SHADER = `
in vec3 blended;
out vec4 result;
void main() { result = vec4(blended, 1); }`;

export class Painter {
  /** What is on the GPU. @type {Map<Tile, {array: WebGLVertexArrayObject, buffers: WebGLBuffer[]}>} */
  #uploads = new Map();
  /** Null while the browser gives no WebGL 2. @type {WebGLProgram | null} */
  #program = null;
  #gl;

  /** @param {HTMLCanvasElement} canvas @param {() => void} onChange Called when WebGL is lost, or is back. */
  constructor(canvas, onChange) {
    this.#gl = canvas.getContext("webgl2");
    this.#start();
    canvas.addEventListener("webglcontextlost", (event) => {
      event.preventDefault(); // This asks for it to be restored.
      this.#program = null;
      this.#uploads.clear();
      onChange();
    });
    canvas.addEventListener("webglcontextrestored", () => {
      this.#start();
      onChange();
    });
  }

  get works() {
    return this.#program !== null;
  }

  /** @param {Tile[]} tiles @param {Viewpoint} viewpoint @param {number} near The least depth that is drawn. */
  draw(tiles, { camera, pose }, near) {
    const gl = this.#gl;
    const program = this.#program;
    if (!gl || !program) return;
    const density = Math.min(devicePixelRatio, 2);
    const size = { width: Math.round(density * camera.width), height: Math.round(density * camera.height) };
    if (gl.canvas.width !== size.width || gl.canvas.height !== size.height) Object.assign(gl.canvas, size);
    gl.viewport(0, 0, size.width, size.height);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    const uniform = (/** @type {string} */ name) => gl.getUniformLocation(program, name);
    gl.uniformMatrix4fv(uniform("projection"), false, projectionOfCamera(camera, near, Infinity));
    gl.uniformMatrix3fv(uniform("worldFromCamera"), true, pose.rotation);
    for (const [tile, { array, buffers }] of this.#uploads) {
      if (tiles.includes(tile)) continue;
      gl.deleteVertexArray(array);
      for (const buffer of buffers) gl.deleteBuffer(buffer);
      this.#uploads.delete(tile);
    }
    for (const tile of tiles) {
      const uploaded = this.#uploads.get(tile) ?? upload(gl, tile);
      this.#uploads.set(tile, uploaded);
      gl.uniform3fv(uniform("origin"), pose.applyInverse(tile.origin));
      gl.bindVertexArray(uploaded.array);
      gl.drawElements(gl.TRIANGLES, tile.indices.length, gl.UNSIGNED_INT, 0);
    }
  }

  #start() {
    const gl = this.#gl;
    if (!gl) return;
    this.#program = linkProgram(gl, VERTEX_SHADER, FRAGMENT_SHADER);
    gl.useProgram(this.#program);
    gl.enable(gl.DEPTH_TEST);
    gl.enable(gl.CULL_FACE);
  }
}

/** @param {WebGL2RenderingContext} gl @param {Tile} tile */
function upload(gl, { positions, colours, indices }) {
  const array = gl.createVertexArray();
  const buffers = [gl.createBuffer(), gl.createBuffer(), gl.createBuffer()];
  gl.bindVertexArray(array);
  for (const [location, values] of [positions, colours].entries()) {
    gl.bindBuffer(gl.ARRAY_BUFFER, buffers[location]);
    gl.bufferData(gl.ARRAY_BUFFER, values, gl.STATIC_DRAW);
    gl.enableVertexAttribArray(location);
    gl.vertexAttribPointer(location, 3, values === colours ? gl.UNSIGNED_BYTE : gl.FLOAT, true, 0, 0);
  }
  gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffers[2]);
  gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, indices, gl.STATIC_DRAW);
  return { array, buffers };
}
