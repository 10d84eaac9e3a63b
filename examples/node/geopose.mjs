// One photo through Open AR Cloud's own GeoPose client. That package is made for bundlers:
//
//   npx esbuild geopose.mjs --bundle --platform=node --format=esm --outfile=build/geopose.mjs
//   node build/geopose.mjs URL PHOTO.jpg WIDTH HEIGHT FOCAL_PX LATITUDE LONGITUDE
import { readFileSync } from "node:fs";
import { CAMERAMODEL, CameraParam, GeoPoseRequest, IMAGEFORMAT, ImageOrientation, sendRequest } from "@oarc/gpp-access";

const [url, photo, ...numbers] = process.argv.slice(2);
const [width, height, focal, latitude, longitude] = numbers.map(Number);

const lens = new CameraParam();
lens.model = CAMERAMODEL.PINHOLE;
lens.modelParams = [focal, focal, width / 2, height / 2];
const picture = readFileSync(photo).toString("base64");
const request = new GeoPoseRequest(crypto.randomUUID())
  .addCameraData(IMAGEFORMAT.JPG, [width, height], picture, 0, new ImageOrientation(false, 0), lens)
  .addLocationData(latitude, longitude, 0, 0, 0, 0, 0);

console.log(JSON.stringify(await sendRequest(url, JSON.stringify(request))));
