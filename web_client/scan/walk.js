// The screen on which a scan is filmed.

import { byId, contextOf, show } from "../content/dom.js";
import { Sensors } from "../device/sensors.js";
import { within } from "../geometry/camera.js";
import { clock, refusalOf } from "../places/api.js";
import { Recorder } from "./recorder.js";
import { openSource } from "./source.js";
import { FrameUpload } from "./upload.js";

/** @import { Server } from "../link/api.js" */
/** @import { Limits, Scan } from "../places/api.js" */
/** @import { Shot, Source } from "./source.js" */

/** The words, and whether they are urgent. @type {Record<string, [string, boolean]>} */
const ADVICE = {
  aim: ["Point at something with detail, and tap Start scanning.", false],
  walk: ["Walk slowly, and look at everything from several sides.", false],
  sway: ["Move the phone briskly left and right a few times. That measures the size.", false],
  return: ["When you have seen everything, go back to the start.", false],
  back: ["You are back at the start. Tap Finish, or scan on.", false],
  fast: ["Too fast. Slow down.", true],
  dark: ["Too dark. Turn on a light.", true],
  blank: ["Nothing to see here. Keep furniture or edges in the picture.", true],
  turning: ["You are only turning. Step sideways too.", true],
  turned: ["Hold the phone as you did at the start.", true],
  full: ["Stand still until the connection is back.", true],
  paused: ["The camera has paused.", true],
};
const ORIGIN_PIXELS = 220 * 165;
const MIN_FRAMES = 10; // Before Finish is offered.

/**
 * @typedef {object} WalkListener
 * @property {() => Promise<Scan>} begin Gives the scan to add to, once the user starts.
 * @property {(upload: FrameUpload | null, finished: boolean) => void} onEnd The camera is off. Frames may still be on their way.
 */

export class Walk {
  #sensors = new Sensors();
  /** @type {Source | null} */
  #source = null;
  /** @type {Recorder | null} */
  #recorder = null;
  #button = /** @type {HTMLButtonElement} */ (byId("record"));
  #hasOrigin = false;

  /** @param {Server} server @param {Limits} limits @param {WalkListener} listener */
  constructor(server, limits, listener) {
    this.server = server;
    this.limits = limits;
    this.listener = listener;
  }

  /** Open the camera, during a tap. Rejects as getUserMedia does. @param {boolean} withGps */
  async open(withGps) {
    this.#sensors.start();
    if (withGps) this.#sensors.locateOnEarth();
    for (const id of ["counter", "link"]) show(id, "");
    Object.assign(this.#button, {
      textContent: "Start scanning",
      disabled: false,
      onclick: () => this.#start(),
    });
    byId("leave").onclick = () => this.#end(false);
    this.#advise("aim");
    this.#showScreen(true);
    try {
      this.#source = await openSource(byId("screen"), /** @type {HTMLVideoElement} */ (byId("preview")), {
        onShot: (shot) => this.#take(shot),
        onPause: () => this.#advise("paused"),
        onEnd: () => this.#end(false),
      });
    } catch (error) {
      this.#sensors.stop();
      this.#showScreen(false);
      throw error;
    }
    if (byId("screen").hidden)
      this.#source.close(); // It was closed while the browser was asking.
    else navigator.wakeLock?.request("screen").catch(() => {});
  }

  async #start() {
    if (!this.#source) return;
    this.#button.disabled = true;
    try {
      const upload = new FrameUpload(this.server, await this.listener.begin());
      upload.done.catch(() => this.#end(true));
      this.#recorder = new Recorder(upload, this.#sensors, this.#source.hasPoses);
      Object.assign(this.#button, { textContent: "Finish", onclick: () => this.#end(true) });
    } catch (error) {
      show("link", refusalOf(error));
      this.#button.disabled = false;
    }
  }

  /** @param {Shot} shot */
  #take(shot) {
    if (!this.#recorder) return this.#advise("aim");
    const advice = this.#recorder.take(shot);
    const { scan, waiting, trouble } = this.#recorder.upload;
    if (advice) this.#advise(advice);
    if (!this.#hasOrigin && waiting) this.#drawOrigin(shot);
    this.#button.disabled = scan.frames + waiting < MIN_FRAMES;
    show("counter", `${clock(scan.filmedS)} of ${clock(this.limits.scanS)} · ${scan.frames} pictures saved`);
    show(
      "link",
      trouble ? `No connection. ${waiting} pictures wait on this phone, so keep this page open.` : "",
    );
  }

  /** @param {string} advice */
  #advise(advice) {
    const [words, urgent] = ADVICE[advice];
    show("advice", words);
    byId("advice").dataset.urgent = String(urgent);
    byId("origin").hidden = advice !== "return";
  }

  /** @param {Shot} shot */
  #drawOrigin({ picture, size }) {
    const { width, height } = within(size, ORIGIN_PIXELS);
    contextOf(Object.assign(byId("origin-picture"), { width, height })).drawImage(
      picture,
      0,
      0,
      width,
      height,
    );
    this.#hasOrigin = true;
  }

  /** @param {boolean} finished */
  #end(finished) {
    if (byId("screen").hidden) return;
    this.#source?.close();
    this.#sensors.stop();
    this.#recorder?.stop();
    this.#showScreen(false);
    this.listener.onEnd(this.#recorder?.upload ?? null, finished);
  }

  /** @param {boolean} shown */
  #showScreen(shown) {
    byId("screen").hidden = !shown;
    byId("sheet").hidden = shown;
  }
}
