import { AttitudeHistory, cameraAttitude, headingDeg, screenAngleDeg } from "./attitude.js";

/** @import { Prior } from "../link/messages.js" */

/** @typedef {DeviceOrientationEvent & {webkitCompassHeading?: number, webkitCompassAccuracy?: number}} Reading */

const FRESH_S = { compass: 2, gps: 30 }; // Older readings are not sent as a prior.

/** The gyroscope, the compass and GPS, as far as the device has them and the user allows. */
export class Sensors {
  attitudes = new AttitudeHistory();
  /** @type {{headingDeg?: number, timeS: number}} */
  #compass = { timeS: -Infinity };
  /** @type {{prior: Prior, timeS: number}} */
  #gps = { prior: {}, timeS: -Infinity };
  #listening = new AbortController();
  #onEarth = false;
  #gpsWatch = 0;

  /** Start listening. iOS gives motion only if this is called during a tap. A refusal costs just the readings. */
  start() {
    /** @type {any} */ (globalThis).DeviceOrientationEvent?.requestPermission?.().catch(() => {});
    this.#listening.abort();
    this.#listening = new AbortController();
    const { signal } = this.#listening;
    addEventListener("deviceorientation", (event) => this.#read(event, true), { signal });
    addEventListener("deviceorientationabsolute", (event) => this.#read(event, false), { signal });
  }

  stop() {
    this.#listening.abort();
    if (this.#onEarth) navigator.geolocation?.clearWatch(this.#gpsWatch);
    this.#onEarth = false;
  }

  /** Use GPS and the compass, which asks the user for their place. */
  locateOnEarth() {
    if (this.#onEarth) return;
    this.#onEarth = true;
    this.#gpsWatch = navigator.geolocation?.watchPosition(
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

  /** @param {Reading} reading @param {boolean} forTurns */
  #read(reading, forTurns) {
    const { alpha, beta, gamma } = reading;
    if (alpha === null || beta === null || gamma === null) return;
    const timeS = reading.timeStamp / 1000;
    const screenDeg = screenAngleDeg();
    const attitude = cameraAttitude({ alpha, beta, gamma }, screenDeg);
    if (forTurns) this.attitudes.add(timeS, attitude);
    if (reading.absolute) this.#compass = { headingDeg: headingDeg(attitude), timeS };
    // Safari's alpha has no north. Its own heading is that of the phone's top, which is the camera's in portrait.
    else if (hasWebkitHeading(reading) && screenDeg === 0)
      this.#compass = { headingDeg: reading.webkitCompassHeading, timeS };
  }
}

/** WebKit tells of an unknown heading as 0 with a negative accuracy. @param {Reading} reading */
const hasWebkitHeading = ({ webkitCompassHeading = -1, webkitCompassAccuracy = -1 }) =>
  webkitCompassHeading >= 0 && webkitCompassAccuracy >= 0;
