const QUALITY = 0.8;

/**
 * A picture as a grey JPEG of a given size. The picture is read before this returns, and may then change.
 * @param {CanvasImageSource} picture @param {{width: number, height: number}} size
 */
export async function encodeJpeg(picture, { width, height }) {
  const canvas = new OffscreenCanvas(width, height);
  const context = /** @type {OffscreenCanvasRenderingContext2D} */ (
    canvas.getContext("2d", { willReadFrequently: true })
  );
  context.imageSmoothingQuality = "high";
  context.drawImage(picture, 0, 0, width, height);
  context.globalCompositeOperation = "saturation"; // The server uses no colour, which would be a sixth of the bytes.
  context.fillRect(0, 0, width, height);
  const blob = await canvas.convertToBlob({ type: "image/jpeg", quality: QUALITY });
  return new Uint8Array(await blob.arrayBuffer());
}
