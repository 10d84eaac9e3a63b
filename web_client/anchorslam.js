// The browser library. anchorslam.d.ts declares and documents it.

export { AnchorSlamError } from "./link/errors.js";
export { Session } from "./session/session.js";
