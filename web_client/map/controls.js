/** @import { Orbit } from "./orbit.js" */

const CLICK_PX = { mouse: 4, finger: 10 }; // A press that moves less is a click.
/** @type {Record<string, [number, number]>} */
const ARROWS = { ArrowLeft: [-20, 0], ArrowRight: [20, 0], ArrowUp: [0, -20], ArrowDown: [0, 20] };

/**
 * Steer an orbit. A drag or the arrow keys turn it. Two fingers, the right button or Shift pan it. A pinch,
 * the wheel, or + and - zoom it.
 * @param {HTMLElement} element @param {Orbit} orbit @param {() => void} onMove @param {(x: number, y: number) => void} onClick
 */
export function steer(element, orbit, onMove, onClick) {
  /** Where each pointer that is down was last. @type {Map<number, {x: number, y: number}>} */
  const pointers = new Map();
  let isDrag = false;
  const move = (/** @type {number} */ dx, /** @type {number} */ dy, /** @type {boolean} */ pans) => {
    const { fx } = orbit.viewpoint(element).camera;
    if (pans) orbit.pan(dx / fx, dy / fx);
    else orbit.turn(dx, dy);
    onMove();
  };
  const zoom = (/** @type {number} */ factor, /** @type {{x: number, y: number}} */ { x, y }) => {
    orbit.zoom(factor, orbit.viewpoint(element).camera.ray(x, y));
    onMove();
  };
  element.onpointerdown = ({ pointerId, offsetX: x, offsetY: y }) => {
    element.setPointerCapture(pointerId);
    pointers.set(pointerId, { x, y });
    isDrag = pointers.size > 1;
  };
  element.onpointermove = ({ pointerId, pointerType, offsetX: x, offsetY: y, buttons, shiftKey }) => {
    const last = pointers.get(pointerId);
    if (!last || !buttons) return;
    isDrag ||= Math.hypot(x - last.x, y - last.y) >= CLICK_PX[pointerType === "mouse" ? "mouse" : "finger"];
    if (!isDrag) return;
    const before = gripOf([...pointers.values()]);
    const after = gripOf([...pointers.set(pointerId, { x, y }).values()]);
    move(after.x - before.x, after.y - before.y, pointers.size > 1 || shiftKey || buttons > 1);
    if (before.spread && after.spread) zoom(before.spread / after.spread, after);
  };
  element.onpointerup = element.onpointercancel = ({ pointerId }) => pointers.delete(pointerId);
  element.onclick = ({ offsetX, offsetY }) => isDrag || onClick(offsetX - 0.5, offsetY - 0.5);
  element.oncontextmenu = (event) => event.preventDefault();
  element.onwheel = (event) => {
    event.preventDefault();
    // A pinch on a touchpad arrives as small turns of the wheel, with Ctrl.
    zoom(Math.exp(event.deltaY / (event.ctrlKey ? 100 : 600)), { x: event.offsetX, y: event.offsetY });
  };
  element.onkeydown = ({ key, shiftKey }) => {
    if (key === "+" || key === "-") orbit.zoom(key === "+" ? 0.8 : 1.25, [0, 0, 1]);
    move(...(ARROWS[key] ?? [0, 0]), shiftKey);
  };
}

/** The middle of the first two pointers, and their distance. @param {{x: number, y: number}[]} pointers */
function gripOf([a, b = a]) {
  return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, spread: Math.hypot(a.x - b.x, a.y - b.y) };
}
