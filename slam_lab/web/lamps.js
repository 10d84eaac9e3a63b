// Runs before the three.js example. After each render it keeps the number of the picture on the canvas, and the
// pixels that have the colour of a robot's lamp. So all that is scored is what was drawn.

const copy = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
const { clear } = WebGL2RenderingContext.prototype;
window.rendered = [];

WebGL2RenderingContext.prototype.clear = function (mask) {
  clear.call(this, mask);
  queueMicrotask(() => keep(this.canvas));
};

function keep(canvas) {
  const { width, height } = canvas;
  if (copy.canvas.width !== width) Object.assign(copy.canvas, { width, height });
  copy.drawImage(canvas, 0, 0);
  const colours = new Uint32Array(copy.getImageData(0, 0, width, height).data.buffer);
  const lit = [];
  for (let at = colours.indexOf(0xffff00ff); at >= 0; at = colours.indexOf(0xffff00ff, at + 1))
    lit.push([at % width, Math.floor(at / width)]);
  window.rendered.push({ number: window.numberOf(copy), lit });
  document.dispatchEvent(new CustomEvent("recorded", { detail: { hasPose: lit.length > 0 } }));
}
