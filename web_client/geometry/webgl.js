/**
 * Compile and link two shaders of GLSL ES 3.00, which are given without their version and precision.
 * @param {WebGL2RenderingContext} gl @param {string} vertexShader @param {string} fragmentShader
 */
export function linkProgram(gl, vertexShader, fragmentShader) {
  const program = gl.createProgram();
  /** @type {[GLenum, string][]} */
  const stages = [
    [gl.VERTEX_SHADER, vertexShader],
    [gl.FRAGMENT_SHADER, fragmentShader],
  ];
  for (const [stage, source] of stages) {
    const shader = /** @type {WebGLShader} */ (gl.createShader(stage));
    gl.shaderSource(shader, `#version 300 es\nprecision highp float;\n${source}`);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS) && !gl.isContextLost())
    throw new Error(`a shader does not compile: ${gl.getProgramInfoLog(program)}`);
  return program;
}
