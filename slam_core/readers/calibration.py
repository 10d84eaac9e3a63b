"""Calibration files of OpenCV, ROS, Kalibr, ORB-SLAM3, EuRoC, KITTI and COLMAP, known by content."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from slam_core.errors import InputError
from slam_core.files import write_text
from slam_core.geometry.camera import Camera, Lens
from slam_core.readers.colmap_cameras import from_colmap
from slam_core.readers.documents import lower_keys, parse_json, parse_xml, parse_yaml
from slam_core.readers.text import read_table, read_text

MAX_CALIBRATION_BYTES = 4 * 2**20

Size = tuple[int, int]

_FISHEYE = {"equidistant", "equi", "fisheye", "kannalabrandt8", "kannala_brandt"}
_RADTAN = {"", "none", "radtan", "radial-tangential", "plumb_bob", "rational_polynomial", "pinhole"}
_COLMAP_ROW = re.compile(r"(?im)^\s*\d+[\s,;]+([a-z_]+)[\s,;]+(\d+)[\s,;]+(\d+)[\s,;]+(\S.*)$")
_KITTI_ROW = re.compile(r"(?im)^\s*p(?:_rect_0)?0:(.*)$")
# With no size in the file, a principal point this far from the centre means another resolution.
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
    """True if it is known to describe the pictures as stored. Otherwise the shape decides."""

    @staticmethod
    def of(camera: Camera, origin: str = "the camera") -> "Calibration":
        pinhole = (camera.fx, camera.fy, camera.cx, camera.cy)
        size = (camera.width, camera.height)
        return Calibration(origin, size, pinhole, camera.distortion, camera.lens)

    def of_sensor(self) -> "Calibration":
        return replace(self, is_of_sensor=True)

    def for_images(self, width: int, height: int, quarter_turns: int = 0) -> Camera:
        """The camera of upright images of this size, which were turned so much after capture."""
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


def read_calibration(path: Path) -> Calibration:
    """The first camera in the file."""
    text = read_text(path, MAX_CALIBRATION_BYTES)
    try:
        found = _kitti(text, path) or _colmap(text, path) or _bare_matrix(text, path)
        found = found or _from_document(read_document(text, path), path)
    except KeyError as error:
        raise InputError(f"{path} has no {error}: add it, or export the calibration again") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is not a usable calibration ({error}): correct that value") from None
    if found is None:
        raise InputError(
            f"{path} holds no camera intrinsics: give a calibration from OpenCV, ROS, Kalibr, "
            "ORB-SLAM3, EuRoC, KITTI or COLMAP, or make one with `anchorslam calibrate`"
        )
    return found


def write_calibration(path: Path, camera: Camera) -> None:
    """In OpenCV's YAML."""

    def matrix(name: str, rows: int, values: list[float]) -> str:
        shape = f"   rows: {rows}\n   cols: {len(values) // rows}\n   dt: d\n"
        return f"{name}: !!opencv-matrix\n{shape}   data: {values}\n"

    coefficients = camera.coefficients.tolist()
    coefficients = coefficients if any(coefficients[5:]) else coefficients[:5]
    write_text(
        path,
        f"%YAML:1.0\n---\nimage_width: {camera.width}\nimage_height: {camera.height}\n"
        + ("distortion_model: equidistant\n" if camera.lens == "fisheye" else "")
        + matrix("camera_matrix", 3, camera.matrix.ravel().tolist())
        + matrix("distortion_coefficients", len(coefficients), coefficients),
    )


def read_document(text: str, path: Path) -> dict[str, Any]:
    """YAML, JSON or OpenCV's XML as nested mappings with lower-case keys."""
    if text.lstrip().startswith("<"):
        data = _xml_data(parse_xml(text, path))
    else:
        data = (parse_json if text.lstrip().startswith("{") else parse_yaml)(text, path)
    return lower_keys(data) if isinstance(data, dict) else {}


def numbers(value: Any) -> list[float]:
    """The numbers of a list, a nested list, a matrix with `data` or a line of text."""
    if isinstance(value, dict):
        return numbers(value["data"])
    if isinstance(value, list):
        return [number for item in value for number in numbers(item)]
    words = re.split(r"[\s;]+|,\s", str(value).strip())
    words = words[0].split(",") if len(words) == 1 and words[0].count(",") > 1 else words
    return [float(word.replace(",", ".")) for word in words if word]


def _xml_data(element: Element) -> Any:
    return {child.tag: _xml_data(child) for child in element} if len(element) else element.text or ""


def _kitti(text: str, path: Path) -> Calibration | None:
    if not (row := _KITTI_ROW.search(text)):
        return None
    projection = numbers(row[1])
    return Calibration(str(path), None, tuple(projection[i] for i in (0, 5, 2, 6)))


def _colmap(text: str, path: Path) -> Calibration | None:
    if not (row := _COLMAP_ROW.search(text)):
        return None
    return Calibration.of(from_colmap(row[1], int(row[2]), int(row[3]), numbers(row[4])), str(path))


def _bare_matrix(text: str, path: Path) -> Calibration | None:
    """Three rows of three numbers, as Stray Scanner and `numpy.savetxt` write them."""
    if not re.fullmatch(r"[\d\s,;.eE+-]+", text):
        return None
    return Calibration(str(path), None, _pinhole(read_table(path).numbers(0, 1, 2).ravel().tolist()))


def _from_document(data: dict[str, Any], path: Path) -> Calibration | None:
    data = data.get("cam0", data)
    if "intrinsics" in data:
        return _kalibr(data, path)
    for prefix in ("camera1.", "camera."):
        if f"{prefix}fx" in data:
            return _orb_slam(data, prefix, path)
    if (matrix := _first(data, "camera_matrix", "cameramatrix", "k", "mtx", "m1")) is None:
        return None
    names = ("distortion_coefficients", "distcoeffs", "dist_coeffs", "dist_coeff", "d", "dist", "d1")
    distortion = numbers(_first(data, *names) or [])
    fisheye = str(data.get("fisheye_model", "0")) == "1"
    lens = "fisheye" if fisheye else _lens(data.get("distortion_model", ""))
    size = _size(_first(data, "image_width", "width"), _first(data, "image_height", "height"))
    return Calibration(str(path), size, _pinhole(numbers(matrix)), _trimmed(distortion), lens)


def _kalibr(data: dict[str, Any], path: Path) -> Calibration:
    """EuRoC's sensor.yaml has the same shape."""
    if (model := data.get("camera_model", "pinhole").lower()) != "pinhole":
        raise ValueError(f"the camera model {model!r} is not supported, only 'pinhole'")
    fx, fy, cx, cy = numbers(data["intrinsics"])
    distortion = numbers(_first(data, "distortion_coeffs", "distortion_coefficients") or [])
    lens = _lens(data.get("distortion_model", ""))
    return Calibration(str(path), _size(*data["resolution"]), (fx, fy, cx, cy), _trimmed(distortion), lens)


def _orb_slam(data: dict[str, Any], prefix: str, path: Path) -> Calibration:
    lens = _lens(data.get("camera.type", "").lower().replace("rectified", ""))
    names = ("k1", "k2", "k3", "k4") if lens == "fisheye" else ("k1", "k2", "p1", "p2", "k3")
    pinhole = tuple(numbers(data[prefix + name])[0] for name in ("fx", "fy", "cx", "cy"))
    distortion = [numbers(data.get(prefix + name, 0))[0] for name in names]
    size = _size(data.get("camera.width"), data.get("camera.height"))
    return Calibration(str(path), size, pinhole, _trimmed(distortion), lens)


def _first(data: dict[str, Any], *names: str) -> Any:
    return next((data[name] for name in names if name in data), None)


def _pinhole(matrix: list[float]) -> tuple[float, ...]:
    if len(matrix) != 9 or any(abs(value) > 1e-6 for value in (*matrix[6:8], matrix[8] - 1)):
        raise ValueError("the camera matrix is not fx 0 cx, 0 fy cy, 0 0 1")
    return matrix[0], matrix[4], matrix[2], matrix[5]


def _size(width: Any, height: Any) -> Size | None:
    return None if width is None or height is None else (int(float(width)), int(float(height)))


def _lens(model: str) -> Lens:
    if model.lower() not in _FISHEYE | _RADTAN:
        raise ValueError(f"the lens model {model!r} is neither radial-tangential nor equidistant")
    return "fisheye" if model.lower() in _FISHEYE else "radtan"


def _trimmed(distortion: list[float]) -> tuple[float, ...]:
    while distortion and distortion[-1] == 0:
        distortion = distortion[:-1]
    return tuple(distortion)
