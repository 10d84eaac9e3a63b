/** Of a phone's main camera, in lengths of the picture's longer side: 28 mm on 35 mm film. */
export const TYPICAL_FOCAL = 0.8;

/**
 * How much more than a typical lens this one mistakes a turn for a sideways step: 0 for that or a wider one, and 8
 * for a 3x telephoto. The two motions differ by terms of second order in the angle of view.
 * @param {{fx: number, width: number, height: number}} camera
 */
export function excessAmbiguity({ fx, width, height }) {
  const zoom = fx / Math.max(width, height) / TYPICAL_FOCAL;
  return Math.max(zoom ** 2 - 1, 0);
}
