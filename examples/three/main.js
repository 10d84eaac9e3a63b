// Stands a robot on each label of a map. A tap adds one, for everyone.
// Open it as http://localhost:5173/#LINK, with a link that `anchorslam share MAP --cors http://localhost:5173` prints.

import { Session } from "anchorslam";
import { ThreeView } from "anchorslam/three";
import * as THREE from "three";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";

const renderer = new THREE.WebGLRenderer({ alpha: true });
const scene = new THREE.Scene();
const camera = new THREE.PerspectiveCamera();
const robots = new THREE.Group();
const robot = await new GLTFLoader().loadAsync(new URL("robot.gltf", import.meta.url).href);
scene.add(robots, new THREE.HemisphereLight(0xffffff, 0x444444, 2), new THREE.DirectionalLight());
document.body.append(renderer.domElement);

const session = new Session(location.hash.slice(1));
const view = new ThreeView(THREE, session, { renderer, scene, camera });
session.on("problem", (problem) => problem && console.warn(problem.message));
session.on("place", ({ annotations }) => {
  robots.clear();
  for (const { vertices } of annotations.filter(({ kind }) => kind === "label")) {
    const copy = robot.scene.clone();
    copy.position.fromArray(view.fromMap(vertices[0]));
    robots.add(copy);
  }
});
renderer.domElement.onclick = (event) => {
  const hit = view.hitTest(event);
  if (hit) session.annotate({ text: "A robot", vertices: [view.toMap(hit.point)] }).catch(alert);
};
await session.start().catch(alert);
