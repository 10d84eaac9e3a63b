import { linkProgram } from "../geometry/webgl.js";

const POLL_MS = 4;

// One triangle covers the target. The picture's top goes to the first row, which is the one that is read first.
const VERTEX_SHADER = `
out vec2 place;
void main() {
  vec2 corner = vec2(gl_VertexID & 1, gl_VertexID >> 1) * 2.0;
  place = vec2(corner.x, 1.0 - corner.y);
  gl_Position = vec4(2.0 * corner - 1.0, 0, 1);
}`;

// The camera's texture has no mipmaps, so each pixel is the mean of 4 x 4 samples.
const FRAGMENT_SHADER = `
uniform sampler2D picture;
in vec2 place;
out vec4 colour;
void main() {
  vec3 sum = vec3(0);
  for (int tap = 0; tap < 16; tap++) {
    vec2 offset = (vec2(tap & 3, tap >> 2) - 1.5) / 4.0;
    sum += texture(picture, place + offset * fwidth(place)).rgb;
  }
  colour = vec4(sum / 16.0, 1);
}`;

/**
 * Reads WebXR's camera texture without stalling the frame. The texture is as large as the screen and lasts for
 * one frame, so it is shrunk on the GPU at once, copied to a pixel buffer, and fetched when a fence has passed.
 */
export class PictureReader {
  /** @param {WebGL2RenderingContext} gl */
  constructor(gl) {
    this.gl = gl;
    this.program = linkProgram(gl, VERTEX_SHADER, FRAGMENT_SHADER);
    this.target = gl.createRenderbuffer();
    this.framebuffer = gl.createFramebuffer();
    this.sampler = gl.createSampler();
    gl.samplerParameteri(this.sampler, gl.TEXTURE_MIN_FILTER, gl.LINEAR);
    for (const axis of [gl.TEXTURE_WRAP_S, gl.TEXTURE_WRAP_T])
      gl.samplerParameteri(this.sampler, axis, gl.CLAMP_TO_EDGE);
  }

  /** @param {WebGLTexture} texture Bottom-up. @param {{width: number, height: number}} size */
  async read(texture, { width, height }) {
    const { gl } = this;
    const image = new ImageData(width, height);
    const buffer = gl.createBuffer();
    this.#shrink(texture, width, height);
    gl.bindBuffer(gl.PIXEL_PACK_BUFFER, buffer);
    gl.bufferData(gl.PIXEL_PACK_BUFFER, image.data.length, gl.STREAM_READ);
    gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, 0);
    await this.#finished();
    gl.bindBuffer(gl.PIXEL_PACK_BUFFER, buffer);
    gl.getBufferSubData(gl.PIXEL_PACK_BUFFER, 0, image.data);
    gl.deleteBuffer(buffer);
    const canvas = new OffscreenCanvas(width, height);
    canvas.getContext("2d", { willReadFrequently: true })?.putImageData(image, 0, 0);
    return canvas;
  }

  /** @param {WebGLTexture} texture @param {number} width @param {number} height */
  #shrink(texture, width, height) {
    const { gl } = this;
    gl.bindRenderbuffer(gl.RENDERBUFFER, this.target);
    gl.renderbufferStorage(gl.RENDERBUFFER, gl.RGBA8, width, height);
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.framebuffer);
    gl.framebufferRenderbuffer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.RENDERBUFFER, this.target);
    gl.viewport(0, 0, width, height);
    gl.useProgram(this.program);
    gl.bindTexture(gl.TEXTURE_2D, texture);
    gl.bindSampler(0, this.sampler);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
  }

  /** Resolves once the GPU has done all that it was given so far. */
  async #finished() {
    const { gl } = this;
    const fence = /** @type {WebGLSync} */ (gl.fenceSync(gl.SYNC_GPU_COMMANDS_COMPLETE, 0));
    gl.flush();
    while (gl.clientWaitSync(fence, 0, 0) === gl.TIMEOUT_EXPIRED)
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    gl.deleteSync(fence);
    if (gl.isContextLost()) throw new Error("the camera's picture was lost with the WebGL context");
  }
}
