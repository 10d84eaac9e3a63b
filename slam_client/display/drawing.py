"""Drawing a session's content on a frame. Lines are cut into pieces, so they bend with the lens."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont

from slam_client.display.occlusion import Occlusion
from slam_core.arrays import Floats, Image, Ints, Mask, unit
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.rays import lift, rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation

_PIECES = 24  # Straight pieces for each edge. Each is shown or hidden as a whole.
_NEAR = 1e-3  # The least depth at which edges are clipped.
_SUBPIXEL_BITS = 4  # OpenCV draws in fixed point, with this many fractional bits.
_FILL_OPACITY = 0.45
_HIDDEN_OPACITY = 0.5  # Of the ring that stands for a hidden label.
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
    occlusion: Occlusion | None = None

    def hides(self, points_in_camera: Floats) -> Mask:
        """Which points are behind the map's surface."""
        if self.occlusion is None:
            return np.zeros(len(points_in_camera), bool)
        return self.occlusion.hides(points_in_camera)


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
            _draw_shape(image, annotation, vertices, scene)
            centre = vertices.mean(axis=0, keepdims=True)
            place = camera.pixels(rays_to(centre))
            if annotation.text and camera.contains(place)[0] and not scene.hides(centre)[0]:
                labels.append((annotation.text, place[0]))
    return _with_text(image, labels, scene, font)


def _dots(image: Image, pixels: Floats, radius: int, colour: tuple[int, ...]) -> None:
    for centre in _fixed_point(pixels).tolist():
        cv2.circle(image, centre, radius << _SUBPIXEL_BITS, colour, -1, cv2.LINE_AA, _SUBPIXEL_BITS)


def _draw_shape(image: Image, annotation: Annotation, vertices: Floats, scene: OverlayScene) -> None:
    colour = tuple(annotation.colour.to_bytes(3, "little"))
    if annotation.kind == "label":
        pixels = scene.camera.pixels(rays_to(vertices))
        if scene.hides(vertices)[0]:
            _faint_rings(image, pixels, colour)
        else:
            _dots(image, pixels, 4, colour)
    elif annotation.kind == "mesh":
        _fill(image, vertices[annotation.indices.reshape(-1, 3)], scene, colour)
    else:
        if annotation.kind == "quad":
            _fill(image, vertices[None], scene, colour)
        _outline(image, vertices[annotation.edges], scene, colour)


def _faint_rings(image: Image, pixels: Floats, colour: tuple[int, ...]) -> None:
    layer = image.copy()
    for centre in _fixed_point(pixels).tolist():
        cv2.circle(layer, centre, 5 << _SUBPIXEL_BITS, colour, 1, cv2.LINE_AA, _SUBPIXEL_BITS)
    cv2.addWeighted(layer, _HIDDEN_OPACITY, image, 1 - _HIDDEN_OPACITY, 0, image)


def _outline(image: Image, segments: Floats, scene: OverlayScene, colour: tuple[int, ...]) -> None:
    points = _along(segments)
    ends = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3)
    ends = ends[~scene.hides(ends.mean(axis=1))]
    pixels = scene.camera.pixels(rays_to(ends.reshape(-1, 3))).reshape(-1, 4)
    pieces = list(_fixed_point(pixels).reshape(-1, 2, 2))
    cv2.polylines(image, pieces, False, colour, 2, cv2.LINE_AA, _SUBPIXEL_BITS)


def _fill(image: Image, faces: Floats, scene: OverlayScene, colour: tuple[int, ...]) -> None:
    """Translucent faces (n, corners, 3), shaded by how they face the camera."""
    centres = faces.mean(axis=1)
    normals = unit(np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0]))
    shades = np.outer(0.5 + np.abs((normals * unit(centres)).sum(axis=1)) / 2, colour)
    nearest = _nearest_faces(faces, scene.camera)
    y, x = np.nonzero(nearest >= 0)
    if scene.occlusion:
        rays = lift(scene.camera.rays(np.column_stack([x, y])))
        slopes = (normals[nearest[y, x]] * rays).sum(axis=1)
        depths = (normals * centres).sum(axis=1)[nearest[y, x]] / np.where(slopes == 0, 1e-12, slopes)
        shown = ~scene.hides(rays * depths[:, None])
        y, x = y[shown], x[shown]
    image[y, x] = np.rint(_FILL_OPACITY * shades[nearest[y, x]] + (1 - _FILL_OPACITY) * image[y, x])


def _nearest_faces(faces: Floats, camera: Camera) -> Ints:
    """The number of the face that each pixel shows, or -1, by drawing the far ones first."""
    numbers = np.full((camera.height, camera.width), -1, np.int32)
    edges = np.stack([faces, np.roll(faces, -1, axis=1)], axis=2).reshape(-1, 2, 3)
    outlines = camera.pixels(rays_to(_along(edges).reshape(-1, 3))).reshape(len(faces), -1, 2)
    for face in np.argsort(-np.linalg.norm(faces.mean(axis=1), axis=1)).tolist():
        if len(outline := _fixed_point(outlines[face])) >= 3:
            cv2.fillPoly(numbers, [outline], face, cv2.LINE_8, _SUBPIXEL_BITS)
    return numbers


def _along(segments: Floats) -> Floats:
    """Points (n, pieces + 1, 3) along the part of each segment that is in front of the camera."""
    starts = segments[:, 0]
    steps = segments[:, 1] - starts
    ahead = np.linalg.norm(segments, axis=2).min(axis=1) * 0.05 + _NEAR
    crossing = np.clip((ahead - starts[:, 2]) / np.where(steps[:, 2] == 0, 1e-12, steps[:, 2]), 0, 1)
    first = np.where(starts[:, 2] < ahead, crossing, 0)
    last = np.where(segments[:, 1, 2] < ahead, crossing, 1)
    along = np.linspace(first, last, _PIECES + 1, axis=1)[..., None]
    return np.asarray(starts[:, None] + along * steps[:, None])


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
