// A session from another language, written from protos/localization.proto alone.
//
//   node track.mjs HOST:PORT KEYFRAMES.json
//
// KEYFRAMES.json has a `camera` and a list of `keyframes`, each with a JPEG's `path` and the
// `local_from_camera` that the device's own tracker gave it. One line of JSON comes out per answer.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const [address, listing] = process.argv.slice(2);
const { camera, keyframes } = JSON.parse(readFileSync(listing, "utf8"));

const proto = fileURLToPath(new URL("../../protos/localization.proto", import.meta.url));
const { Localization } = grpc.loadPackageDefinition(
  loader.loadSync(proto, { keepCase: true, longs: Number, defaults: true }),
).anchorslam.v1;

const metadata = new grpc.Metadata();
if (process.env.ANCHORSLAM_TOKEN) metadata.set("authorization", `Bearer ${process.env.ANCHORSLAM_TOKEN}`);
const client = new Localization(address, grpc.credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });
const session = client.Track(metadata);

const poses = [];
let world_from_local = null;
for (const [id, { path, local_from_camera }] of keyframes.entries()) {
  poses.push({ keyframe_id: id, local_from_camera });
  const image = { jpeg: readFileSync(path), camera };
  session.write({ request_id: id, keyframe_id: id, image, poses: poses.slice(-8), world_from_local });
  const [answer] = await once(session, "data");
  world_from_local = answer.world_from_local ?? world_from_local;
  console.log(JSON.stringify({ id, fix: answer.fix, world_from_local, reason: answer.reason }));
  await new Promise((resume) => setTimeout(resume, 1000 * answer.min_interval_s));
}
session.end();
