import { AttitudeHistory, cameraAttitude, headingDeg } from "./attitude.js";

/** @import { Prior } from "../link/messages.js" */

const FRESH_S = { compass: 2, gps: 30 }; // Older readings are not sent as a prior.

/** The gyroscope, the compass and GPS, as far as the device has them and the user allows. */
export class Sensors {
  attitudes = new AttitudeHistory();
  /** @type {{headingDeg?: number, timeS: number}} */
  #compass = { timeS: -Infinity };
  /** @type {{prior: Prior, timeS: number}} */
  #gps = { prior: {}, timeS: -Infinity };
  #onEarth = false;

  constructor() {
    addEventListener("deviceorientation", (event) => this.#read(event, true));
    addEventListener("deviceorientationabsolute", (event) => this.#read(event, false));
  }

  /** iOS gives motion only if it is asked for during a tap. A refusal costs just the prediction of turns. */
  askForMotion() {
    /** @type {any} */ (globalThis).DeviceOrientationEvent?.requestPermission?.().catch(() => {});
  }

  /** Use GPS and the compass. They are of use only on a geo-registered map, so no other asks for the user's place. */
  locateOnEarth() {
    if (this.#onEarth) return;
    this.#onEarth = true;
    navigator.geolocation?.watchPosition(
      ({ coords: { latitude, longitude, accuracy } }) => {
        const prior = { gps: { latitudeDeg: latitude, longitudeDeg: longitude }, accuracyM: accuracy };
        this.#gps = { prior, timeS: performance.now() / 1000 };
      },
      null,
      { enableHighAccuracy: true },
    );
  }

  /** @param {number} timeS @returns {Prior} */
  prior(timeS) {
    return {
      upInCamera: this.attitudes.at(timeS)?.slice(6),
      headingDeg:
        this.#onEarth && timeS - this.#compass.timeS < FRESH_S.compass ? this.#compass.headingDeg : undefined,
      ...(timeS - this.#gps.timeS < FRESH_S.gps && this.#gps.prior),
    };
  }

  /** @param {DeviceOrientationEvent & {webkitCompassHeading?: number}} event @param {boolean} forTurns */
  #read({ alpha, beta, gamma, absolute, timeStamp, webkitCompassHeading }, forTurns) {
    if (alpha === null || beta === null || gamma === null) return;
    const timeS = timeStamp / 1000;
    const screenDeg = screen.orientation?.angle ?? 0;
    const attitude = cameraAttitude({ alpha, beta, gamma }, screenDeg);
    if (forTurns) this.attitudes.add(timeS, attitude);
    if (absolute) this.#compass = { headingDeg: headingDeg(attitude), timeS };
    // Safari's alpha has no north. Its own heading is that of the phone's top, which is the camera's in portrait.
    else if ((webkitCompassHeading ?? -1) >= 0 && screenDeg === 0)
      this.#compass = { headingDeg: webkitCompassHeading, timeS };
  }
}
