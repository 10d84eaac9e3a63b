"""Finding what is fixed in the picture: burnt-in text, a logo, a bonnet, letterbox bars.

Such things keep their edges in place and direction over views that otherwise differ. So do the
background of a camera that stands still, and far scenery ahead of a car. Those move when the
camera turns, so edges count only if they also stay through a turn that the rest of the picture proves.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import cv2
import numpy as np

from slam_core.arrays import Floats, Image, Mask
from slam_core.geometry.camera import Camera
from slam_io.masks.turning import has_turned

SEARCH_PIXELS = 640 * 480
"""Pictures are searched at this size at most. The lengths below are pixels at that size."""
MIN_VIEWS = 8
"""With fewer distinct views, scene edges coincide by chance."""

# An edge's persistence is the length of its mean over the views: 1 if always strong, with one direction.
_FULL_EDGE = 6.0  # The gradient, in grey levels a pixel, that counts as a strong edge.
_PERSISTENT = 0.7  # The persistence from which an edge counts as fixed.
_PERSISTENT_IN_MIDDLE = 0.9  # The same in the picture's middle, where the road ahead hardly moves.
_MAX_SHARED_EDGES = 0.5  # Two views that share more of their edges are the same view.
_MIN_EDGE_PIXELS = 60  # Of one fixed object. A character has about 100, and chance gives specks.
_MIN_TURNS = 2  # Turns of the camera through which an object must stay in place.
_MAX_SHARE = 0.5  # If more of the picture seems fixed, it is the camera that stands still.
_LINK_PX = 9  # Edges this close belong to one object.
_MARGIN_PX = 3  # Added around the mask.
_WORD_GAP_PX = 61  # The width across which changing text is joined to the fixed text beside it.
# An object's straightness is the length of its edges' mean direction: 1 for a line.
_STRAIGHT = 0.97  # Above this it is a horizon or a lane marking.
_MOSTLY_STRAIGHT = 0.6  # Above this it may be stripes, and needs _MIN_FIRM_SHARE of firm edges.
_FIRM = 0.85  # The persistence of a firm edge.
_MIN_FIRM_SHARE = 0.3  # Stripes in real scenes had up to 0.2.
_BAR_SPREAD = 3.0  # Grey levels by which a letterbox bar may vary.
_MIN_BAR_PX = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """A grey picture at the size of the search."""

    image: Image
    camera: Camera

    @cached_property
    def edges(self) -> Floats:
        """A complex number a pixel: the edge's strength up to 1, at twice its angle to ignore its sign."""
        gradients = self._gradients()
        sizes = np.abs(gradients) + np.float32(1e-6)
        return np.asarray(gradients * gradients * (np.minimum(sizes / _FULL_EDGE, 1) ** 2 / (sizes * sizes)))

    def contrast(self) -> Floats:
        """The mean gradient over about one character."""
        return cv2.blur(np.abs(self._gradients()), (15, 15))

    def repeats(self, other: Sample) -> bool:
        """Whether most parts of the picture have their edges where the other has them."""
        own, theirs = self.edges[::2, ::2], other.edges[::2, ::2]
        shared, total = (
            cv2.resize(values, (8, 6), interpolation=cv2.INTER_AREA)
            for values in (np.ascontiguousarray((own * theirs.conj()).real), np.abs(own) ** 2)
        )
        textured = total > 0.01
        return not textured.any() or bool(np.median(shared[textured] / total[textured]) > _MAX_SHARED_EDGES)

    def _gradients(self) -> Floats:
        parts = [cv2.Sobel(self.image, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1))]
        return cv2.merge(parts).view(np.complex64)[..., 0]


def distinct_views(samples: Iterable[Sample]) -> list[Sample]:
    """The samples that differ from the one kept before. It stops as soon as they show nothing fixed."""
    views: list[Sample] = []
    for sample in samples:
        if not any(sample.repeats(view) for view in views[-1:]):
            views.append(sample)
            if len(views) == MIN_VIEWS and not (
                _bars(views).any() or _object_edges(_agreement(views), 0.9).any()
            ):
                break
    return views


def find_fixed(views: Sequence[Sample], pairs: Iterable[tuple[Sample, Sample]]) -> Mask | None:
    """The fixed part of the picture, if there is one.

    `views` are distinct, and from all over the recording. Each of the `pairs` is two views close in
    time. They are only asked for if something seems fixed.
    """
    if len(views) < MIN_VIEWS:
        return None
    hidden = _bars(views)
    agreement = _agreement(views)
    agreement[_grown(hidden, _MARGIN_PX)] = 0
    if (suspects := _object_edges(agreement)).any() and _grown(suspects, _LINK_PX).mean() < _MAX_SHARE:
        ignored = _grown(suspects | hidden, 2 * _LINK_PX)
        turned = ((a, b) for a, b in pairs if has_turned(a.image, b.image, a.camera, ignored))
        turns = list(islice(turned, _MIN_TURNS + 1))
        if len(turns) >= _MIN_TURNS:
            in_turns = _agreement([sample for pair in turns for sample in pair])
            edges = _confirmed(suspects, np.abs(in_turns) > _PERSISTENT * 0.8)
            edges = _joined_to(edges, np.abs(agreement) > min(0.3 + len(views) ** -0.5, _PERSISTENT))
            regions = _with_enclosed(_with_changing_text(edges, views) | hidden)
            hidden = regions if regions.mean() < _MAX_SHARE else hidden
    return _grown(hidden, _MARGIN_PX) if hidden.any() else None


def places_of(hidden: Mask) -> str:
    """Where the hidden parts are, in words: "top left and bottom"."""
    height, width = hidden.shape
    places = []
    for left, top, across, down, _ in cv2.connectedComponentsWithStats(hidden.astype(np.uint8))[2][1:]:
        row = "" if down > 0.7 * height else ("top", "", "bottom")[int(3 * (top + down / 2) / height)]
        column = "" if across > 0.7 * width else ("left", "", "right")[int(3 * (left + across / 2) / width)]
        places.append(f"{row} {column}".strip() or ("rim" if across > 0.7 * width else "middle"))
    *others, last = dict.fromkeys(places)
    return f"{', '.join(others)} and {last}" if others else last


def _agreement(views: Sequence[Sample]) -> Floats:
    """The mean of the views' edges, scaled down in the middle so that one threshold serves everywhere."""
    mean: Floats = np.asarray(sum(view.edges for view in views) / np.float32(len(views)))
    height, width = mean.shape
    mean[height // 5 : 3 * height // 4, width // 5 : 4 * width // 5] *= _PERSISTENT / _PERSISTENT_IN_MIDDLE
    return mean


def _object_edges(agreement: Floats, leniency: float = 1.0) -> Mask:
    """The persistent edges that form an object.

    Specks are dropped, and so are straight lines, such as the horizon or a lane's marking, unless
    they lie across the bottom of the picture as a bonnet's edge does. Stripes persist loosely as they slide
    along themselves, so an object with few edge directions must persist firmly.
    """
    edges = np.abs(agreement) > leniency * _PERSISTENT
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(_grown(edges, _LINK_PX // 2).astype(np.uint8))
    owners = labels[edges]
    directions = agreement[edges] / np.abs(agreement[edges])
    sizes = np.bincount(owners, minlength=count)
    sums = np.bincount(owners, directions.real, count) + 1j * np.bincount(owners, directions.imag, count)
    height, width = edges.shape
    across_bottom = (boxes[:, 2] > width / 2) & (boxes[:, 1] > 0.65 * height)
    kept = (sizes >= _MIN_EDGE_PIXELS) & ((np.abs(sums) < _STRAIGHT * sizes) | across_bottom)
    firm = np.bincount(owners, np.abs(agreement[edges]) > leniency * _FIRM, count)
    kept &= (np.abs(sums) < _MOSTLY_STRAIGHT * sizes) | (firm > _MIN_FIRM_SHARE * sizes)
    return np.asarray(edges & kept[labels])


def _confirmed(suspects: Mask, stayed: Mask) -> Mask:
    """The suspected objects of which over 60% of the edges stayed in place while the camera turned."""
    count, labels = cv2.connectedComponents(_grown(suspects, _LINK_PX // 2).astype(np.uint8))
    sizes, staying = (np.bincount(labels[edges], minlength=count) for edges in (suspects, suspects & stayed))
    return np.asarray(suspects & (staying > 0.6 * sizes).take(labels.astype(int)))


def _joined_to(edges: Mask, fainter: Mask) -> Mask:
    """Extend edges along fainter ones, by hysteresis as in Canny's detector.

    An outline persists less where the scene behind it often has the same grey. It may be extended
    sideways, and downwards in the bottom third. Upwards it would follow a kerb into the scene.
    """
    rows = _grown(np.asarray(edges.any(axis=1, keepdims=True)), _LINK_PX)
    rows[2 * len(rows) // 3 :] = np.maximum.accumulate(rows[2 * len(rows) // 3 :])
    fainter = fainter & rows
    labels = cv2.connectedComponents(_grown(fainter, _LINK_PX // 2).astype(np.uint8))[1]
    return np.asarray(fainter & np.isin(labels, labels[edges]))


def _with_changing_text(edges: Mask, views: Sequence[Sample]) -> Mask:
    """Fill the objects, and add what is beside them and as full of contrast, such as a clock's digits."""
    areas: Mask = cv2.morphologyEx(
        _grown(edges, 2).astype(np.uint8), cv2.MORPH_CLOSE, np.ones((_LINK_PX, _WORD_GAP_PX // 2), np.uint8)
    )
    if not edges.any():
        return edges
    contrast = np.sort([view.contrast() for view in views], axis=0)[len(views) // 5]
    busy = (contrast > 0.5 * np.median(contrast[edges])).astype(np.uint8)
    for _ in range(4):
        areas |= cv2.dilate(areas, np.ones((1, _WORD_GAP_PX), np.uint8)) & busy
    return np.asarray(areas > 0)


def _with_enclosed(areas: Mask) -> Mask:
    """Add what the areas cut off from the main part of the picture: the inside of a logo or a bonnet."""
    _, labels, boxes, _ = cv2.connectedComponentsWithStats((~_grown(areas, _LINK_PX)).astype(np.uint8))
    large = boxes[:, 4] > 0.5 * boxes[1:, 4].max(initial=0)
    large[0] = False
    return np.asarray(areas | ~_grown(large[labels], _LINK_PX))


def _bars(views: Sequence[Sample]) -> Mask:
    """Rows and columns at the picture's border that have one dark grey in all views."""
    images = np.array([view.image for view in views])
    hidden = np.zeros(images.shape[1:], bool)
    for turns in range(4):
        turned = np.rot90(images, turns, axes=(1, 2))[:, :, ::4]
        level = np.median(turned[:, 0])
        depth = 0
        # Half of a row is enough, as text is often written on a bar.
        while (
            level < 40
            and depth < turned.shape[1] * 0.4
            and (np.abs(turned[:, depth] - level) <= _BAR_SPREAD).all(axis=0).mean() > 0.5
        ):
            depth += 1
        ends_sharply = np.median(turned[:, depth + 2]) > level + 4 * _BAR_SPREAD
        np.rot90(hidden, turns)[: depth if depth >= _MIN_BAR_PX and ends_sharply else 0] = True
    return hidden


def _grown(mask: Mask, radius_px: int) -> Mask:
    return np.asarray(cv2.dilate(mask.astype(np.uint8), np.ones((2 * radius_px + 1,) * 2, np.uint8)) > 0)
