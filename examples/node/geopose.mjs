// One photo through Open AR Cloud's own GeoPose client. That package is made for bundlers:
//
//   npx esbuild geopose.mjs --bundle --platform=node --format=esm --outfile=build/geopose.mjs
//   node build/geopose.mjs URL PHOTO.jpg WIDTH HEIGHT FOCAL_PX LATITUDE LONGITUDE
import { readFileSync } from "node:fs";
import * as gpp from "@oarc/gpp-access";

const [url, photo, ...numbers] = process.argv.slice(2);
const [width, height, focal, latitude, longitude] = numbers.map(Number);

const lens = new gpp.CameraParam();
lens.model = gpp.CAMERAMODEL.PINHOLE;
lens.modelParams = [focal, focal, width / 2, height / 2];
const picture = readFileSync(photo).toString("base64");
const upright = new gpp.ImageOrientation(false, 0);
const now = Date.now();
const request = new gpp.GeoPoseRequest(crypto.randomUUID())
  .addSensor(new gpp.Sensor("camera", gpp.SENSORTYPE.camera))
  .addSensor(new gpp.Sensor("gps", gpp.SENSORTYPE.geolocation))
  .addCameraData(gpp.IMAGEFORMAT.JPG, [width, height], picture, 0, upright, lens, now, "camera", new gpp.Privacy())
  .addGeoLocationData(latitude, longitude, 0, 0, 0, 0, 0, now, "gps", new gpp.Privacy());

console.log(JSON.stringify(await gpp.sendRequest(url, JSON.stringify(request))));
