"""A calibration as a file gives it, and how it becomes the camera of a recording's frames."""

from dataclasses import dataclass, replace

from slam_core.errors import InputError
from slam_core.geometry.camera import Camera, Lens

Size = tuple[int, int]

# If a file names no size, a principal point this share of a side off centre means another resolution.
_OFF_CENTRE = 0.12


@dataclass(frozen=True)
class Calibration:
    """Intrinsics as a file gives them. Some formats leave out the size of the image."""

    origin: str
    size: Size | None
    pinhole: tuple[float, ...]
    """fx, fy, cx, cy."""
    distortion: tuple[float, ...] = ()
    lens: Lens = "radtan"
    is_of_sensor: bool = False
    """True if it describes the pictures as stored. Otherwise it may be of the upright ones, if they fit."""
    rectified_pinhole: tuple[float, ...] | None = None
    """Of the pictures once ROS has rectified them, where the file says."""

    @staticmethod
    def of(camera: Camera, origin: str = "the camera") -> "Calibration":
        pinhole = (camera.fx, camera.fy, camera.cx, camera.cy)
        size = (camera.width, camera.height)
        return Calibration(origin, size, pinhole, camera.distortion, camera.lens)

    def of_sensor(self) -> "Calibration":
        return replace(self, is_of_sensor=True)

    def rectified(self) -> "Calibration":
        return replace(self, pinhole=self.rectified_pinhole or self.pinhole, distortion=(), lens="radtan")

    def cropped(self, left: int, top: int, size: Size) -> "Calibration":
        fx, fy, cx, cy = self.pinhole
        return replace(self, size=size, pinhole=(fx, fy, cx - left, cy - top))

    def stretched(self, stored: Size, shown: Size) -> "Calibration":
        """Follow a video's stretch to square pixels. A calibration of the stretched pictures is kept."""
        try:
            return Calibration.of(self.for_images(*stored).resized(*shown), self.origin)
        except InputError:
            return self

    def for_images(self, width: int, height: int, quarter_turns: int = 0) -> Camera:
        """The camera of upright images of this size, which were turned by `quarter_turns` after capture."""
        upright = self._camera(self.size or self._guess_size(width, height, quarter_turns))
        for camera in (upright, upright.turned(quarter_turns))[self.is_of_sensor :]:
            if camera.has_aspect(width, height):
                return camera.resized(width, height)
        raise InputError(
            f"{self.origin} is for {upright.width}x{upright.height} images, but these are "
            f"{width}x{height}, another shape: calibrate at the resolution that you record in"
        )

    def _camera(self, size: Size) -> Camera:
        fx, fy, cx, cy = self.pinhole
        try:
            return Camera(*size, fx, fy, cx, cy, self.distortion, self.lens)
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def _guess_size(self, width: int, height: int, quarter_turns: int) -> Size:
        cx, cy = self.pinhole[2:]
        for size in [(width, height), (height, width)][: 1 + quarter_turns % 2]:
            if max(abs(cx / size[0] - 0.5), abs(cy / size[1] - 0.5)) < _OFF_CENTRE:
                return size
        raise InputError(
            f"{self.origin} names no image size, and its principal point suggests about "
            f"{2 * cx:.0f}x{2 * cy:.0f}, but the images are {width}x{height}: add image_width "
            "and image_height, or give the calibration of these images"
        )
