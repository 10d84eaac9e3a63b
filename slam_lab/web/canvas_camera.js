// Makes a canvas stream the page's camera, for browsers that cannot play a file as one. numbered.py sets
// `window.canvasCamera`. Without a rate, each picture waits until the one before has been recorded, and the first
// is held until it has a pose. So the result does not depend on the machine's speed.

const { jpegs, rate } = window.canvasCamera;
const SLOWEST_MS = 1000; // A picture that the page has dropped is not waited for any longer.

const decode = (jpeg) =>
  createImageBitmap(new Blob([Uint8Array.from(atob(jpeg), (letter) => letter.charCodeAt(0))]));
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const recorded = () =>
  new Promise((resolve) =>
    document.addEventListener("recorded", ({ detail }) => resolve(detail.hasPose), { once: true }),
  );

async function play(context) {
  const startedMs = performance.now();
  for (const [number, jpeg] of jpegs.entries()) {
    const picture = await decode(jpeg);
    if (rate) await pause(startedMs + (1000 * number) / rate - performance.now());
    do context.drawImage(picture, 0, 0);
    while (!rate && !(await Promise.race([recorded(), pause(SLOWEST_MS)])) && number === 0);
    picture.close();
  }
  window.canvasCamera.ended = true;
}

navigator.mediaDevices.getUserMedia = async () => {
  const { width, height } = await decode(jpegs[0]);
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  play(canvas.getContext("2d"));
  return canvas.captureStream();
};
