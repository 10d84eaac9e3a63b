"""Reading and writing calibration files. Their format is recognized by their content.

Those of OpenCV, ROS, Kalibr, EuRoC, maplab, VINS, ORB-SLAM3, stella_vslam, KITTI and COLMAP are read.
Whatever a file says of the picture's geometry is obeyed, or else refused by name.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slam_core.arrays import Floats
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera, Lens
from slam_core.runtime.progress import SILENT, Progress
from slam_core.storage.files import write_text
from slam_core.storage.reading import read_text
from slam_io.calibration import lens_models
from slam_io.calibration.colmap_cameras import from_colmap
from slam_io.calibration.intrinsics import Calibration, Size
from slam_io.text.documents import lower_keys, numbers, read_document, refusing_bad_values
from slam_io.text.names import find_file
from slam_io.text.tables import read_table

MAX_CALIBRATION_BYTES = 4 * 2**20

Document = dict[str, Any]

# Names of lens models, without case or punctuation.
_FISHEYE = {"equidistant", "equi", "fisheye", "opencvfisheye"}
_FISHEYE |= {"kannalabrandt", "kannalabrandt4", "kannalabrandt8", "kb4"}
_RADTAN = {"radtan", "radialtangential", "plumbbob", "rationalpolynomial", "brownconrady", "opencv"}
_RADTAN |= {"", "none", "pinhole", "pinholefull", "perspective", "rectified"}
_RADTAN_NAMES = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_MATRIX_KEYS = ("camera_matrix", "cameramatrix", "k", "mtx", "m1")
# Kalibr's models that one of ours is fitted to. name: (parameters before fx fy cx cy, model)
_SPHERICAL_MODELS: dict[str, tuple[int, Callable[..., lens_models.Model]]] = {
    "omni": (1, lens_models.unified),
    "unifiedprojection": (1, lens_models.unified),
    "eucm": (2, lens_models.extended_unified),
    "ds": (2, lens_models.double_sphere),
}
_COLMAP_ROW = re.compile(r"(?im)^[ \t]*\d+[ \t,;]+([a-z_]+)[ \t,;]+(\d+)[ \t,;]+(\d+)[ \t,;]+(\S.*)$")
_KITTI_ROW = re.compile(r"(?im)^[ \t]*p(?:_rect_0)?0:(.*)$")
_MAX_SKEW = 1e-3  # Of the focal length. It moves a pixel at the picture's edge by about a third of one.
# What a second camera's entry starts with, in Kalibr's, ORB-SLAM3's, OpenCV's stereo and VINS's files.
_SECOND_CAMERA = re.compile(
    r"(?im)^[ \t<\"]*(cam1|camera2\.fx|right\.k|m2|k2(?=\W+opencv)|cam1_calib)[\":> ]"
)


def read_calibration(path: Path, source: str = "", progress: Progress = SILENT) -> Calibration:
    """Read a camera's intrinsics.

    Of Kalibr's cameras, the one that `source` names by its topic or folder is taken. Otherwise it is the
    file's first camera. A note says which, if the file has several.
    """
    text = read_text(path, MAX_CALIBRATION_BYTES)
    document: Document = {}
    with refusing_bad_values(path, "is not a usable calibration", "correct it, or calibrate again"):
        if not (found := _from_lines(text, path)):
            found = _from_document(document := read_document(text, path), path, source)
    if found is None:
        raise InputError(
            f"{path} holds no camera intrinsics: "
            "give a calibration in one of the formats of docs/inputs.md, "
            "or make one with `anchorslam calibrate`"
        )
    listed = len(_COLMAP_ROW.findall(text)) + len(_maplab_cameras(document))
    if listed > 1 or _SECOND_CAMERA.search(text):
        used = kalibr_camera(document, source) if "cam0" in document else "the first"
        progress.note(
            f"{path} has several cameras, and {used} is used. For another, give a file with only that one"
        )
    return found


def kalibr_camera(document: Document, source: str) -> str:
    """The key of the camera in Kalibr's camchain whose topic, or else whose name, is in the source's."""
    cameras = {
        key: entry
        for key, entry in document.items()
        if re.fullmatch(r"cam\d+", key) and isinstance(entry, dict)
    }
    by_topic = [key for key, entry in cameras.items() if source.endswith(f"#{entry.get('rostopic')}")]
    by_name = [part for part in re.split(r"[/#]", source)[::-1] if part in cameras]
    return [*by_topic, *by_name, "cam0"][0]


def write_calibration(path: Path, camera: Camera) -> None:
    """Write the camera in OpenCV's YAML."""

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


def from_camera_info(info: Document, origin: str) -> Calibration:
    """Read ROS's CameraInfo or OpenCV's matrices by lower-case keys, with region of interest and binning."""
    pinhole = pinhole_of(numbers(_first(info, *_MATRIX_KEYS)))
    names = ("distortion_coefficients", "distcoeffs", "dist_coeffs", "dist_coeff", "d", "dist", "d1")
    distortion = numbers(_first(info, *names) or [])
    sides = _first(info, "image_width", "width"), _first(info, "image_height", "height")
    size = _size(*(numbers(_first(info, "image_size", "resolution", "dim") or []) or sides))
    if "xi" in info:
        unified = lens_models.unified(*numbers(info["xi"]), *distortion)
        return _fitted(origin, "omnidirectional", size, pinhole, unified)
    model = _first(info, "distortion_model", "camera_model", "lens_model", "lens", "model") or ""
    model = "fisheye" if str(_first(info, "fisheye_model", "fisheye")).lower() in ("1", "true") else model
    # RealSense's inverse and modified Brown-Conrady are not supported, but their coefficients are often zero.
    lens = "radtan" if _plain(model).endswith("brownconrady") and not any(distortion) else _lens(model)
    projection = numbers(_first(info, "projection_matrix", "p") or [])
    rectified = _pinhole_of_projection(projection) if len(projection) == 12 and projection[0] else None
    full = Calibration(origin, size, pinhole, _trimmed(distortion), lens, rectified_pinhole=rectified)
    return _windowed(full, info)


def maplab_camera(data: Document) -> Document:
    """The first camera's entry in a file of aslam or maplab, with its mounting. Empty for other files."""
    return next(map(lower_keys, _maplab_cameras(data)), {})


def _maplab_cameras(data: Document) -> list[Document]:
    nested = [rig for key in ("sensors", "ncameras") if isinstance(data.get(key), list) for rig in data[key]]
    rigs = [data, *nested]
    lists = [rig["cameras"] for rig in rigs if isinstance(rig, dict) and isinstance(rig.get("cameras"), list)]
    return [entry for entries in lists for entry in entries if isinstance(entry, dict) and "camera" in entry]


def _windowed(full: Calibration, info: Document) -> Calibration:
    """Apply CameraInfo's region of interest and binning to the calibration of the full sensor."""
    region = info.get("roi") or {}
    left, top, width, height = (
        int(region.get(name, 0)) for name in ("x_offset", "y_offset", "width", "height")
    )
    across, down = (int(info.get(name, 1)) or 1 for name in ("binning_x", "binning_y"))
    if full.size is None or not (width or height or across > 1 or down > 1):
        return full

    def moved(pinhole: Sequence[float]) -> tuple[float, ...]:
        fx, fy, cx, cy = pinhole
        return fx / across, fy / down, (cx - left + 0.5) / across - 0.5, (cy - top + 0.5) / down - 0.5

    size = ((width or full.size[0]) // across, (height or full.size[1]) // down)
    rectified = moved(full.rectified_pinhole) if full.rectified_pinhole else None
    return replace(full, size=size, pinhole=moved(full.pinhole), rectified_pinhole=rectified)


def _from_lines(text: str, path: Path) -> Calibration | None:
    """The first camera of KITTI's calib.txt or COLMAP's cameras.txt, or a bare matrix as NumPy saves it."""
    if row := _KITTI_ROW.search(text):
        return Calibration(str(path), None, _pinhole_of_projection(numbers(row[1])))
    if row := _COLMAP_ROW.search(text):
        return Calibration.of(from_colmap(row[1], int(row[2]), int(row[3]), numbers(row[4])), str(path))
    if re.fullmatch(r"[\d\s,;.eE+-]+", text):
        return Calibration(str(path), None, pinhole_of(read_table(path).numbers(0, 1, 2)))
    return None


def _from_document(data: Document, path: Path, source: str) -> Calibration | None:
    if "cam0_calib" in data:  # VINS-Fusion keeps the camera in a file of its own.
        path = find_file(path.parent, data["cam0_calib"])
        return _vins(read_document(read_text(path, MAX_CALIBRATION_BYTES), path), path)
    if maplab := maplab_camera(data):
        return _maplab(maplab["camera"], path)
    if isinstance(camera := data.get("camera"), dict):  # stella_vslam nests what ORB-SLAM writes with dots.
        data = data | camera | {f"camera.{key}": value for key, value in camera.items()}
    data = data.get(kalibr_camera(data, source), data)
    if "projection_parameters" in data or "model_type" in data:
        return _vins(data, path)
    if "intrinsics" in data:
        return _kalibr(data, path)
    if "camera1.fx" in data or "camera.fx" in data or "camera.model" in data:
        return _orb_slam(data, path)
    if _first(data, *_MATRIX_KEYS) is None:
        return None
    return from_camera_info(data, str(path))


def _kalibr(data: Document, path: Path) -> Calibration:
    """Kalibr's camchain. EuRoC's sensor.yaml has the same shape."""
    model = _plain(data.get("camera_model", "pinhole"))
    values = numbers(data["intrinsics"])
    if model != "pinhole" and model not in _SPHERICAL_MODELS:
        raise ValueError(f"the camera model {model[:40]!r} is not supported")
    if len(values) != (expected := 4 + _SPHERICAL_MODELS.get(model, [0])[0]):
        raise ValueError(f"the camera model {model!r} takes {expected} intrinsics, not {len(values)}")
    distortion = numbers(_first(data, "distortion_coeffs", "distortion_coefficients") or [])
    lens_name = data.get("distortion_model", "")
    size = _size(*data["resolution"])
    if model in _SPHERICAL_MODELS:
        count, sphere = _SPHERICAL_MODELS[model]
        if any(distortion) and (count == 2 or _lens(lens_name) != "radtan"):
            raise ValueError(f"the camera model {model!r} with the lens model {lens_name!r} is not supported")
        return _fitted(str(path), model, size, values[count:], sphere(*values[:count], *_trimmed(distortion)))
    if _plain(lens_name) == "fov":
        return _fitted(str(path), "fov", size, values, lens_models.field_of_view(*distortion))
    return Calibration(str(path), size, tuple(values), _trimmed(distortion), _lens(lens_name))


def _maplab(camera: Document, path: Path) -> Calibration:
    """Read aslam's camera. Its models are Kalibr's, but its `fisheye` is the field-of-view model."""
    distortion = camera.get("distortion") or {}
    as_kalibr = {
        "camera_model": camera.get("type", "pinhole"),
        "intrinsics": camera["intrinsics"],
        "resolution": (camera["image_width"], camera["image_height"]),
        "distortion_model": "fov" if distortion.get("type") == "fisheye" else distortion.get("type", ""),
        "distortion_coeffs": distortion.get("parameters"),
    }
    return _kalibr(as_kalibr, path)


def _vins(data: Document, path: Path) -> Calibration:
    """The camodocal format of VINS-Mono and VINS-Fusion."""
    model = data.get("model_type", "pinhole")
    lens = "radtan" if _plain(model) == "mei" else _lens(model)
    parts = data.get("distortion_parameters", {}) | data.get("mirror_parameters", {})
    values = data["projection_parameters"] | parts
    size = _size(data.get("image_width"), data.get("image_height"))
    if _plain(model) == "mei":
        mei = lens_models.unified(*_required(values, "xi"), *_optional(values, "k1", "k2", "p1", "p2"))
        return _fitted(str(path), model, size, _required(values, "gamma1", "gamma2", "u0", "v0"), mei)
    if lens == "fisheye":
        pinhole = _required(values, "mu", "mv", "u0", "v0")
        distortion = _optional(values, "k2", "k3", "k4", "k5")
    else:
        pinhole = _required(values, "fx", "fy", "cx", "cy")
        distortion = _optional(values, *_RADTAN_NAMES)
    return Calibration(str(path), size, pinhole, _trimmed(distortion), lens)


def _orb_slam(data: Document, path: Path) -> Calibration:
    """The settings of ORB-SLAM2 and 3, and of stella_vslam."""
    prefix = "camera1." if "camera1.fx" in data else "camera."
    model = _first(data, "camera.type", "camera.model") or ""
    lens = "radtan" if _plain(model) == "radialdivision" else _lens(model)
    pinhole = _required(data, *(prefix + name for name in ("fx", "fy", "cx", "cy")))
    size = _size(_first(data, "camera.width", "camera.cols"), _first(data, "camera.height", "camera.rows"))
    if _plain(model) == "radialdivision":
        division = lens_models.division(*_required(data, "camera.distortion"))
        return _fitted(str(path), model, size, pinhole, division)
    names = ("k1", "k2", "k3", "k4") if lens == "fisheye" else _RADTAN_NAMES
    distortion = _optional(data, *(prefix + name for name in names))
    return Calibration(str(path), size, pinhole, _trimmed(distortion), lens)


def _fitted(
    origin: str, name: str, size: Size | None, pinhole: Sequence[float], model: lens_models.Model
) -> Calibration:
    if size is None:
        raise KeyError("image_width and image_height")
    return Calibration.of(lens_models.fitted_camera(name, size, pinhole, model), origin)


def _first(data: Document, *names: str) -> Any:
    return next((data[name] for name in names if name in data), None)


def _required(data: Document, *names: str) -> tuple[float, ...]:
    return tuple(_number(name, data[name]) for name in names)


def _optional(data: Document, *names: str) -> list[float]:
    return [_number(name, data.get(name, 0)) for name in names]


def _number(name: str, value: Any) -> float:
    if not (values := numbers(value)):
        raise ValueError(f"{name} has no value")
    return values[0]


def _pinhole_of_projection(matrix: list[float]) -> tuple[float, ...]:
    """fx, fy, cx and cy of a row-major 3x4 projection matrix."""
    return matrix[0], matrix[5], matrix[2], matrix[6]


def pinhole_of(values: Floats | list[float]) -> tuple[float, ...]:
    """fx, fy, cx and cy of a camera matrix, 3x3 or row-major. Raises ValueError for any other matrix."""
    matrix = np.ravel(values).tolist()
    if len(matrix) != 9 or any(abs(value) > 1e-6 for value in (matrix[3], *matrix[6:8], matrix[8] - 1)):
        raise ValueError("the camera matrix is not fx 0 cx, 0 fy cy, 0 0 1")
    if abs(matrix[1]) > _MAX_SKEW * abs(matrix[0]):
        raise ValueError(f"a skew of {matrix[1]:g} in the camera matrix is not supported")
    return matrix[0], matrix[4], matrix[2], matrix[5]


def _size(width: Any, height: Any) -> Size | None:
    size = None if width is None or height is None else (int(float(width)), int(float(height)))
    return size if size != (0, 0) else None


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _lens(model: str) -> Lens:
    if _plain(model) not in _FISHEYE | _RADTAN:
        raise ValueError(f"the lens model {model[:40]!r} is not supported")
    return "fisheye" if _plain(model) in _FISHEYE else "radtan"


def _trimmed(distortion: Sequence[float]) -> tuple[float, ...]:
    """The coefficients without the zeros at their end."""
    return tuple(distortion[: max((n + 1 for n, value in enumerate(distortion) if value), default=0)])
