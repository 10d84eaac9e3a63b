/** @import { Orbit } from "./orbit.js" */

const CLICK_PX = 4; // A press that moves less is a click.
/** @type {Record<string, [number, number]>} */
const ARROWS = { ArrowLeft: [-20, 0], ArrowRight: [20, 0], ArrowUp: [0, -20], ArrowDown: [0, 20] };

/**
 * Steer an orbit: drag or arrow keys to turn, with the right button or Shift to pan, and scroll or + and - to zoom.
 * @param {HTMLElement} surface @param {Orbit} orbit @param {() => void} onMove @param {(x: number, y: number) => void} onClick
 */
export function steer(surface, orbit, onMove, onClick) {
  /** @type {{x: number, y: number, way: number} | null} */
  let press = null;
  const move = (/** @type {number} */ dx, /** @type {number} */ dy, /** @type {boolean} */ pans) => {
    const { fx } = orbit.viewpoint(surface).camera;
    if (pans) orbit.pan(dx / fx, dy / fx);
    else orbit.turn(dx, dy);
    onMove();
  };
  surface.onpointerdown = ({ pointerId, offsetX: x, offsetY: y }) => {
    surface.setPointerCapture(pointerId);
    press = { x, y, way: 0 };
  };
  surface.onpointermove = ({ offsetX: x, offsetY: y, buttons, shiftKey }) => {
    if (!press || !buttons) return;
    const [dx, dy] = [x - press.x, y - press.y];
    press = { x, y, way: press.way + Math.hypot(dx, dy) };
    if (press.way >= CLICK_PX) move(dx, dy, shiftKey || buttons > 1);
  };
  surface.onclick = ({ offsetX, offsetY }) => {
    if ((press?.way ?? 0) < CLICK_PX) onClick(offsetX - 0.5, offsetY - 0.5);
    press = null;
  };
  surface.oncontextmenu = (event) => event.preventDefault();
  surface.onwheel = (event) => {
    event.preventDefault();
    orbit.zoom(
      Math.exp(event.deltaY / 600),
      orbit.viewpoint(surface).camera.ray(event.offsetX, event.offsetY),
    );
    onMove();
  };
  surface.onkeydown = ({ key, shiftKey }) => {
    if (key === "+" || key === "-") orbit.zoom(key === "+" ? 0.8 : 1.25, [0, 0, 1]);
    move(...(ARROWS[key] ?? [0, 0]), shiftKey);
  };
}
