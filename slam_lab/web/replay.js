// node replay.js JOB.json: play frames through the page's tracker and link, against a real server.
// Time is simulated, so the poses do not depend on the machine's speed. replay.py writes the job.

import { openSync, readFileSync, readSync } from "node:fs";
import { toQuaternion } from "../../web_client/geometry/vectors.js";
import { Uplink } from "../../web_client/link/uplink.js";
import { CameraEngine } from "../../web_client/tracking/camera_engine.js";
import { Frame } from "../../web_client/tracking/frame.js";

const job = JSON.parse(readFileSync(process.argv[2], "utf8"));
const pixels = openSync(job.pixels, "r");
const engine = new CameraEngine(job.focal ?? undefined);
let nowS = 0;
const uplink = new Uplink({ root: job.root, token: "", map: "" }, () => nowS);
let pending = null;

for (const { width, height, timeS, attitude, jpeg } of job.frames) {
  nowS = timeS;
  const data = new Uint8Array(width * height);
  readSync(pixels, data);
  const startedMs = performance.now();
  const down = timeS >= job.outageS[0] && timeS < job.outageS[1];
  if (pending && !down && timeS >= pending.dueS) {
    engine.absorb(pending.answer);
    pending = null;
  }
  const frame = new Frame({ data, width, height }, timeS, attitude);
  const { state, pose, sigma } = engine.track(frame);
  const trackMs = performance.now() - startedMs;
  if (!pending && uplink.isDue(state)) {
    const answer = await uplink.send(engine.keyframe(frame), async () => readFileSync(jpeg), {});
    if (!answer) throw new Error(uplink.state.message);
    pending = { answer, dueS: timeS + job.delayS };
  }
  const placed = pose && [...pose.position, ...toQuaternion(pose.rotation)];
  console.log(JSON.stringify({ state, pose: placed, sigma, trackMs, focal: engine.focal }));
}
uplink.close();
