/**
 * A picture as a JPEG of a given size. The picture is read before this returns, and may then change.
 * @param {CanvasImageSource} picture @param {{width: number, height: number}} size
 * @param {{grey?: boolean, quality?: number}} options Localizing uses no colour, which is a sixth of the bytes.
 */
export async function encodeJpeg(picture, { width, height }, { grey = true, quality = 0.8 } = {}) {
  const canvas = new OffscreenCanvas(width, height);
  const context = /** @type {OffscreenCanvasRenderingContext2D} */ (
    canvas.getContext("2d", { willReadFrequently: true })
  );
  context.imageSmoothingQuality = "high";
  context.drawImage(picture, 0, 0, width, height);
  if (grey) {
    context.globalCompositeOperation = "saturation";
    context.fillRect(0, 0, width, height);
  }
  const blob = await canvas.convertToBlob({ type: "image/jpeg", quality });
  return new Uint8Array(await blob.arrayBuffer());
}
