// From a geo-registered map's east-north-up metres to WGS-84.

import { add, cross, RADIANS, rotate, unrotate } from "./vectors.js";

/** @import { Pose } from "./pose.js" */
/** @typedef {{latitudeDeg: number, longitudeDeg: number, heightM: number}} Geodetic */

const RADIUS_M = 6378137;
const ECCENTRICITY2 = 6.69437999014e-3;

/** The camera's latitude and longitude, and the heading of its axis. @param {Geodetic} origin @param {Pose} enuFromCamera */
export function geoPose(origin, enuFromCamera) {
  const [latitude0, longitude0] = [origin.latitudeDeg * RADIANS, origin.longitudeDeg * RADIANS];
  const axes = enuFromEarth(latitude0, longitude0);
  const normal = primeVertical(latitude0);
  const centre = add(
    [0, 0, -ECCENTRICITY2 * normal * Math.sin(latitude0)],
    axes.slice(6),
    normal + origin.heightM,
  );
  const [x, y, z] = add(centre, unrotate(axes, enuFromCamera.position));
  const longitude = Math.atan2(y, x);
  let latitude = latitude0;
  for (let step = 0; step < 4; step++) {
    latitude = Math.atan2(z + ECCENTRICITY2 * primeVertical(latitude) * Math.sin(latitude), Math.hypot(x, y));
  }
  const axis = unrotate(axes, rotate(enuFromCamera.rotation, [0, 0, 1]));
  const [east, north] = rotate(enuFromEarth(latitude, longitude), axis);
  const headingDeg = (Math.atan2(east, north) / RADIANS + 360) % 360;
  return { latitudeDeg: latitude / RADIANS, longitudeDeg: longitude / RADIANS, headingDeg };
}

/** @param {number} latitude */
const primeVertical = (latitude) => RADIUS_M / Math.sqrt(1 - ECCENTRICITY2 * Math.sin(latitude) ** 2);

/** @param {number} latitude @param {number} longitude */
function enuFromEarth(latitude, longitude) {
  const [sine, cosine] = [Math.sin(longitude), Math.cos(longitude)];
  const east = [-sine, cosine, 0];
  const up = [Math.cos(latitude) * cosine, Math.cos(latitude) * sine, Math.sin(latitude)];
  return [...east, ...cross(up, east), ...up];
}
