// A small WebXR with camera access. Its pictures are the fake camera's, stored bottom-up in a real WebGL texture,
// and its poses are window.xrReplay.matrices, by the number that each picture carries. With `still`, the first stays.

const canvas = document.createElement("canvas");
const context = canvas.getContext("2d", { willReadFrequently: true });

class Session extends EventTarget {
  constructor(video) {
    super();
    this.video = video;
  }

  updateRenderState() {}

  async requestReferenceSpace() {
    window.xrSpace = new EventTarget();
    return window.xrSpace;
  }

  async end() {
    this.ended = true;
    this.dispatchEvent(new Event("end"));
  }

  requestAnimationFrame(callback) {
    this.video.requestVideoFrameCallback((timeMs) => {
      if (this.ended) return;
      const camera = { width: this.video.videoWidth, height: this.video.videoHeight };
      if (!(window.xrReplay.still && "xrFrameNumber" in window)) {
        Object.assign(canvas, camera);
        context.drawImage(this.video, 0, 0);
      }
      const number = window.numberOf(context);
      const { matrices, projectionMatrix } = window.xrReplay;
      const view = { camera, projectionMatrix, transform: { matrix: matrices[number] } };
      window.xrFrameNumber = number;
      callback(timeMs, { getViewerPose: () => ({ views: [view] }) });
    });
  }
}

Object.defineProperty(navigator, "xr", {
  value: {
    isSessionSupported: async (mode) => mode === "immersive-ar",
    async requestSession(_mode, { requiredFeatures }) {
      if (!requiredFeatures.includes("camera-access")) throw new Error("no camera access was asked for");
      const video = document.body.appendChild(document.createElement("video"));
      video.srcObject = await navigator.mediaDevices.getUserMedia({ video: true });
      await video.play();
      window.xrSession = new Session(video);
      return window.xrSession;
    },
  },
});

window.XRWebGLLayer = class {
  framebuffer = null;
};

window.XRWebGLBinding = class {
  constructor(_session, gl) {
    this.gl = gl;
    this.texture = gl.createTexture();
  }

  getCameraImage() {
    const { gl } = this;
    gl.bindTexture(gl.TEXTURE_2D, this.texture);
    gl.pixelStorei(gl.UNPACK_FLIP_Y_WEBGL, true);
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, gl.RGBA, gl.UNSIGNED_BYTE, canvas);
    return this.texture;
  }
};

// Reading pixels into an array makes the page wait for the GPU. Reading them into a pixel buffer does not.
window.xrReads = [];
for (const { prototype } of [WebGLRenderingContext, WebGL2RenderingContext]) {
  const { readPixels } = prototype;
  prototype.readPixels = function (...all) {
    window.xrReads.push({ pixels: all[2] * all[3], stalls: typeof all[6] !== "number" });
    readPixels.apply(this, all);
  };
}
