import {
  add,
  fromQuaternion,
  IDENTITY,
  multiply,
  rotate,
  rotationExp,
  rotationLog,
  scale,
  subtract,
  toQuaternion,
  transpose,
  unrotate,
} from "./vectors.js";

/** @import { Rotation, Vector } from "./vectors.js" */

/** A rigid transform, such as worldFromCamera. Cameras look along +z, with x right and y down. */
export class Pose {
  /** @param {Rotation} rotation @param {Vector} position */
  constructor(rotation = IDENTITY, position = [0, 0, 0]) {
    this.rotation = rotation;
    this.position = position;
  }

  get quaternion() {
    return toQuaternion(this.rotation);
  }

  /** @param {Vector} point */
  apply(point) {
    return add(rotate(this.rotation, point), this.position);
  }

  /** @param {Vector} point */
  applyInverse(point) {
    return unrotate(this.rotation, subtract(point, this.position));
  }

  /** aFromB.compose(bFromC) is aFromC. Rounding errors are kept from piling up. @param {Pose} other */
  compose(other) {
    const rotation = fromQuaternion(toQuaternion(multiply(this.rotation, other.rotation)));
    return new Pose(rotation, this.apply(other.position));
  }

  inverse() {
    return new Pose(transpose(this.rotation), this.applyInverse([0, 0, 0]));
  }

  /** This share of the turn and of the shift. @param {number} share */
  partly(share) {
    return new Pose(rotationExp(scale(rotationLog(this.rotation), share)), scale(this.position, share));
  }

  /** The same camera, turned about its own axes. @param {Vector} turn */
  turned(turn) {
    return this.compose(new Pose(rotationExp(turn)));
  }
}
