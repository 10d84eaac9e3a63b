// A phone's cameras as its browser shows them, over the fake camera's stream.

const { mediaDevices } = navigator;
const openReal = mediaDevices.getUserMedia.bind(mediaDevices);

// Chromium on Android: the list is in reverse, it has no names until a camera is allowed, `facingMode` takes the
// first that fits, and a second lens cannot be opened while one is.
const LENSES = [
  { deviceId: "selfie", label: "camera 1, facing front", facingMode: "user" },
  { deviceId: "telephoto", label: "camera 3, facing back", facingMode: "environment" },
  { deviceId: "ultrawide", label: "camera 2, facing back", facingMode: "environment" },
  { deviceId: "main", label: "camera 0, facing back", facingMode: "environment" },
];
window.phone = { opened: [], track: null };

mediaDevices.enumerateDevices = async () =>
  phone.track
    ? LENSES.map(({ deviceId, label }) => ({ kind: "videoinput", deviceId, label }))
    : [{ kind: "videoinput", deviceId: "", label: "" }];

mediaDevices.getUserMedia = async ({ video }) => {
  if (phone.track?.readyState === "live")
    throw new DOMException("Could not start video source", "NotReadableError");
  const { deviceId, facingMode } = LENSES.find((lens) =>
    video.deviceId ? lens.deviceId === video.deviceId.exact : lens.facingMode === video.facingMode,
  );
  const stream = await openReal({ video: true });
  [phone.track] = stream.getVideoTracks();
  phone.track.getSettings = () => ({ deviceId, facingMode });
  phone.opened.push(deviceId);
  return stream;
};

// Safari on iOS, when a call takes the camera: the track stays live but is muted, and its video is paused.
// Unmuting does not play the video again.
phone.interrupt = (muted) => {
  Object.defineProperty(phone.track, "muted", { value: muted, configurable: true });
  if (muted) document.querySelector("video").pause();
  phone.track.dispatchEvent(new Event(muted ? "mute" : "unmute"));
};
