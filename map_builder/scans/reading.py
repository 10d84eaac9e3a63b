"""Range scans: lidar clouds as PLY, PCD or KITTI files, or depth images, and how they are mounted."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import cv2
import numpy as np

from slam_core.arrays import Floats, Mask
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Rigid
from slam_core.storage.reading import read_text, require_file
from slam_io.calibration.files import MAX_CALIBRATION_BYTES
from slam_io.recordings.images.discovery import natural_order
from slam_io.recordings.recording import Recording
from slam_io.text.documents import numbers, read_document
from slam_io.text.names import read_listing

_SUFFIXES = (".ply", ".pcd", ".bin", ".png")
_MAX_BYTES = 2**30  # Of one scan.
_DEPTH_STRIDE = 4  # Every fourth row and column of a depth image is read.
_SAME_MOMENT_S = 0.05  # A scan belongs to a frame that is this close in time.
_FEW_DEPTH_IMAGES = 100  # More than this many are thinned,
_DEPTH_PERIOD_S = 0.25  # to one in this time.


@dataclass(frozen=True)
class ScanRig:
    camera_from_scanner: Rigid = field(default_factory=Rigid)
    pinhole: tuple[float, ...] | None = None
    """Of depth images: fx, fy, cx, cy. Without it they are taken to be about the colour camera's."""
    units_per_metre: float = 1000.0


@dataclass(frozen=True, eq=False)
class Scan:
    frame: str
    """The name of the frame that was taken at the same time."""
    points: Floats
    """In the camera."""


@dataclass(frozen=True)
class ScanSet:
    scans: list[Scan]
    guessed_focal: bool


def read_scans(path: Path, calibration: Path | None, recording: Recording) -> ScanSet:
    """Read the scans of a list of times and files, or of a folder of files named by frame or time."""
    nearby = (folder / name for folder in (path, path.parent) for name in ("scans.yaml", "calib.txt"))
    found = calibration or next(filter(Path.is_file, nearby), None)
    rig = read_scan_rig(found) if found else None
    if calibration and rig is None:
        raise InputError(f"{calibration} does not say how the scanner is mounted: docs/maps.md shows how")
    frames = [(frame.name, frame.time_s, frame.camera) for frame in recording]
    times_s = np.array([time_s for _, time_s, _ in frames])
    scans = []
    files = _thinned(_listed(path, frames))
    if rig is None and any(file.suffix.lower() != ".png" for _, file in files):
        raise InputError(
            f"how the scanner of {path} is mounted to the camera is not known: give --scan-calibration"
        )
    rig = rig or ScanRig()
    for time_s, file in files:
        name, frame_time_s, camera = frames[np.abs(times_s - time_s).argmin()]
        if abs(frame_time_s - time_s) < _SAME_MOMENT_S:
            points = _points(file, rig, camera)
            measured = np.isfinite(points).all(axis=1) & points.any(axis=1)
            scans.append(Scan(name, rig.camera_from_scanner.apply(points[measured])))
    if len(scans) < 2:
        raise InputError(
            f"{len(scans)} scans of {path} coincide with a frame: "
            "name the files like their frames, or list them with their times"
        )
    return ScanSet(scans, files[0][1].suffix.lower() == ".png" and not rig.pinhole)


def _thinned(files: list[tuple[float, Path]]) -> list[tuple[float, Path]]:
    """Keep a few a second of many depth images. Each makes its frame a view, and phones take 60 a second."""
    if len(files) <= _FEW_DEPTH_IMAGES or files[0][1].suffix.lower() != ".png":
        return files
    return list({time_s // _DEPTH_PERIOD_S: (time_s, file) for time_s, file in files}.values())


def _listed(path: Path, frames: list[tuple[str, float, Camera]]) -> list[tuple[float, Path]]:
    """The scans' times and files."""
    if not path.is_dir():
        listed, times_s = read_listing(path, path.parent, last_column=True)
        return list(zip(times_s.tolist(), listed, strict=True))
    files = sorted(
        (file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES),
        key=lambda file: natural_order(file.name),
    )
    if not files and (path / "depth.txt").is_file():
        return _listed(path / "depth.txt", frames)
    if not files and (path / "depth").is_dir():
        return _listed(path / "depth", frames)
    # A video's frame000012 goes with 000012.png, as Stray Scanner numbers its depth images.
    by_stem = {Path(name).stem.removeprefix("frame"): time_s for name, time_s, _ in frames}
    by_stem |= {Path(name).stem: time_s for name, time_s, _ in frames}
    if len(files) == len(frames) and not any(file.stem in by_stem for file in files):
        return [(time_s, file) for (_, time_s, _), file in zip(frames, files, strict=True)]
    stamped = [file for file in files if file.stem not in by_stem and re.fullmatch(r"\d+\.\d+", file.stem)]
    return sorted(
        [(by_stem[file.stem], file) for file in files if file.stem in by_stem]
        + [(float(file.stem), file) for file in stamped]
    )


def read_scan_rig(path: Path) -> ScanRig | None:
    """Read how a scanner is mounted: KITTI's `Tr`, or YAML with `translation` and `quaternion`.

    Depth images also need `intrinsics` and `units_per_metre`.
    """
    text = read_text(path, MAX_CALIBRATION_BYTES)
    try:
        if row := re.search(r"(?im)^\s*tr(?:_velo_to_cam)?:(.*)$", text):
            return ScanRig(Rigid.from_matrix(np.array(numbers(row[1])).reshape(3, 4)))
        if "translation" not in (data := read_document(text, path)):
            return None
        rig = ScanRig(
            Rigid.from_quaternion(numbers(data["quaternion"]), np.reshape(numbers(data["translation"]), 3))
        )
        pinhole = tuple(np.reshape(numbers(data["intrinsics"]), 4).tolist()) if "intrinsics" in data else None
        return replace(rig, pinhole=pinhole, units_per_metre=numbers(data.get("units_per_metre", 1000))[0])
    except (KeyError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{path} is not a usable scan calibration ({error}): docs/maps.md shows one"
        ) from None


def _points(path: Path, rig: ScanRig, colour_camera: Camera) -> Floats:
    require_file(path, _MAX_BYTES)
    try:
        match path.suffix.lower():
            case ".png":
                return _depth_image(path, rig, colour_camera)
            case ".bin":
                return np.fromfile(path, "<f4").reshape(-1, 4)[:, :3].astype(float)
            case ".pcd":
                return _pcd(path.read_bytes())
        import trimesh

        return np.array(trimesh.load(path, process=False).vertices, float)
    except (ValueError, KeyError, IndexError, AttributeError, TypeError, OverflowError, cv2.error) as error:
        raise InputError(f"{path} cannot be read as a scan ({error}): export it again") from None


def _depth_image(path: Path, rig: ScanRig, colour_camera: Camera) -> Floats:
    image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH)
    if image is None or image.dtype != np.uint16:
        raise ValueError("it is not a 16-bit image")
    height, width = image.shape
    camera = Camera(width, height, *rig.pinhole) if rig.pinhole else colour_camera.resized(width, height)  # type: ignore[arg-type]
    sampled = image[::_DEPTH_STRIDE, ::_DEPTH_STRIDE]
    confident = _confident(path, image.shape)[::_DEPTH_STRIDE, ::_DEPTH_STRIDE]
    rows, columns = np.nonzero((sampled > 0) & (sampled < 65535) & confident)
    rays = camera.rays(_DEPTH_STRIDE * np.column_stack([columns, rows]))
    return np.asarray(lift(rays) * sampled[rows, columns, None] / rig.units_per_metre)


def _confident(depth: Path, shape: tuple[int, ...]) -> Mask:
    """The pixels that ARKit does not rate as low, where a confidence folder lies beside the depth images."""
    path = depth.resolve().parent.parent / "confidence" / depth.name
    image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_GRAYSCALE) if path.is_file() else None
    return np.asarray(image > 0) if image is not None and image.shape == shape else np.ones(shape, bool)


def _pcd(data: bytes) -> Floats:
    head, _, rest = data.partition(b"\nDATA ")
    encoding, _, body = rest.partition(b"\n")
    header = {words[0]: words[1:] for line in head.decode().splitlines() if (words := line.split())}
    counts = list(map(int, header.get("COUNT", ["1"] * len(header["FIELDS"]))))
    if not all(0 < count < 10_000 for count in counts):
        raise ValueError("a field's COUNT is not possible")
    if encoding.strip() == b"ascii":
        starts = np.cumsum([0, *counts])
        xyz = [starts[header["FIELDS"].index(axis)] for axis in "xyz"]
        return np.array(body.split(), float).reshape(-1, starts[-1])[:, xyz]
    if encoding.strip() != b"binary":
        raise ValueError("only ascii and binary PCD are read")
    kinds = [
        (f"f{n}", f"<{kind.lower()}{size}", (count,))
        for n, (kind, size, count) in enumerate(zip(header["TYPE"], header["SIZE"], counts, strict=True))
    ]
    rows = np.frombuffer(body, kinds, int(header["POINTS"][0]))
    return np.hstack([rows[f"f{header['FIELDS'].index(axis)}"] for axis in "xyz"]).astype(float)
