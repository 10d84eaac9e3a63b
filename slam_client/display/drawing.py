"""Drawing a session's content on a frame. Lines are cut into pieces, so they bend with the lens."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont

from slam_core.arrays import Floats, Image, unit
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation

_PIECES = 8  # Straight pieces for each edge.
_NEAR = 1e-3  # The least depth at which edges are clipped.
_SUBPIXEL_BITS = 4  # OpenCV draws in fixed point, with this many fractional bits.
_FILL_OPACITY = 0.45
_POINT_COLOUR, _ANCHOR_COLOUR = (255, 220, 120), (60, 255, 60)  # BGR, for OpenCV.
_STATE_COLOURS = {  # RGB, for Pillow.
    "global": (46, 158, 91),
    "local": (31, 111, 178),
    "initializing": (224, 138, 30),
    "lost": (201, 59, 59),
}


@dataclass(frozen=True, eq=False)
class OverlayScene:
    """All that is drawn on one frame, in the frame of `pose`."""

    camera: Camera
    state: str
    caption: str
    pose: Rigid | None
    points: Floats
    anchors: Floats
    annotations: list[Annotation]


def load_font(path: Path | None, size: int) -> ImageFont.FreeTypeFont:
    """By default DejaVu Sans, which Matplotlib carries: Latin, Greek, Cyrillic, Hebrew and Arabic."""
    import matplotlib

    path = path or Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf"
    try:
        return ImageFont.truetype(path, size)
    except OSError:
        raise InputError(f"{path} is not a font: give a TrueType or OpenType file") from None


def draw(image: Image, scene: OverlayScene, font: ImageFont.FreeTypeFont) -> Image:
    image = image.copy()
    labels = []
    if scene.pose:
        camera = scene.camera
        camera_from_frame = scene.pose.inverse()
        for points, colour, radius in ((scene.points, _POINT_COLOUR, 1), (scene.anchors, _ANCHOR_COLOUR, 2)):
            pixels = camera.pixels(rays_to(camera_from_frame.apply(points)))
            _dots(image, pixels[camera.contains(pixels)], radius, colour)
        for annotation in scene.annotations:
            vertices = camera_from_frame.apply(annotation.vertices)
            _draw_shape(image, annotation, vertices, camera)
            place = camera.pixels(rays_to(vertices.mean(axis=0, keepdims=True)))
            if annotation.text and camera.contains(place)[0]:
                labels.append((annotation.text, place[0]))
    return _with_text(image, labels, scene, font)


def _dots(image: Image, pixels: Floats, radius: int, colour: tuple[int, ...]) -> None:
    for centre in _fixed_point(pixels).tolist():
        cv2.circle(image, centre, radius << _SUBPIXEL_BITS, colour, -1, cv2.LINE_AA, _SUBPIXEL_BITS)


def _draw_shape(image: Image, annotation: Annotation, vertices: Floats, camera: Camera) -> None:
    colour = tuple(annotation.colour.to_bytes(3, "little"))
    if annotation.kind == "label":
        _dots(image, camera.pixels(rays_to(vertices)), 4, colour)
    elif annotation.kind == "mesh":
        _fill(image, vertices[annotation.indices.reshape(-1, 3)], camera, colour)
    else:
        if annotation.kind == "quad":
            _fill(image, vertices[None], camera, colour)
        curves = [_fixed_point(curve) for curve in _pieces(vertices[annotation.edges], camera)]
        curves = [curve for curve in curves if len(curve) >= 2]
        cv2.polylines(image, curves, False, colour, 2, cv2.LINE_AA, _SUBPIXEL_BITS)


def _fill(image: Image, faces: Floats, camera: Camera, colour: tuple[int, ...]) -> None:
    """Translucent faces (n, corners, 3), far ones first, shaded by how they face the camera."""
    layer = image.copy()
    centres = faces.mean(axis=1)
    normals = unit(np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0]))
    shades = np.outer(0.5 + np.abs((normals * unit(centres)).sum(axis=1)) / 2, colour)
    edges = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2, 3)
    outlines = _pieces(edges, camera).reshape(len(faces), -1, 2)
    for face in np.argsort(-np.linalg.norm(centres, axis=1)):
        if len(outline := _fixed_point(outlines[face])) >= 3:
            cv2.fillPoly(layer, [outline], shades[face].tolist(), cv2.LINE_8, _SUBPIXEL_BITS)
    cv2.addWeighted(layer, _FILL_OPACITY, image, 1 - _FILL_OPACITY, 0, image)


def _pieces(segments: Floats, camera: Camera) -> Floats:
    """Pixels (n, pieces, 2) along the part of each segment that is in front of the camera."""
    starts = segments[:, 0]
    steps = segments[:, 1] - starts
    ahead = np.linalg.norm(segments, axis=2).min(axis=1) * 0.05 + _NEAR
    crossing = np.clip((ahead - starts[:, 2]) / np.where(steps[:, 2] == 0, 1e-12, steps[:, 2]), 0, 1)
    first = np.where(starts[:, 2] < ahead, crossing, 0)
    last = np.where(segments[:, 1, 2] < ahead, crossing, 1)
    along = np.linspace(first, last, _PIECES + 1, axis=1)[..., None]
    points = (starts[:, None] + along * steps[:, None]).reshape(-1, 3)
    return camera.pixels(rays_to(points)).reshape(len(segments), -1, 2)


def _fixed_point(pixels: Floats) -> Floats:
    """The pixels as OpenCV draws them, without those so far outside the image that they would overflow."""
    return np.asarray(np.rint(pixels[np.abs(pixels).max(axis=1) < 1e5] * (1 << _SUBPIXEL_BITS)), np.int32)


def _with_text(
    image: Image, labels: list[tuple[str, Floats]], scene: OverlayScene, font: ImageFont.FreeTypeFont
) -> Image:
    canvas = PIL.Image.fromarray(cv2.cvtColor(image, cv2.COLOR_BGR2RGB))
    pen = ImageDraw.Draw(canvas)
    for text, (x, y) in labels:
        pen.text((x, y - 8), " ".join(text.split()), "white", font, "md", stroke_width=2, stroke_fill="black")
    status = f"{scene.state}: {scene.caption}" if scene.caption else scene.state
    left, top, right, bottom = pen.textbbox((12, 8), status, font)
    pen.rounded_rectangle((left - 6, top - 5, right + 6, bottom + 5), 4, _STATE_COLOURS[scene.state])
    pen.text((12, 8), status, "white", font)
    return cv2.cvtColor(np.asarray(canvas), cv2.COLOR_RGB2BGR)
