"""SIFT's orientations and descriptors (Lowe 2004, sections 5 and 6), in OpenCV's conventions.

Gradients are sampled on a grid of fixed size that is scaled and turned with the keypoint, where OpenCV visits
every pixel. Their layer is blurred by more than the grid's step, so little is lost. The samples' weights are
then constants, and the arithmetic compiles to SIMD.
"""

import math

import numpy as np

from slam_core.arrays import Floats, Ints, unit
from slam_core.features.sift.keypoints import Keypoints
from slam_core.runtime.jit import compiled

_ORIENTATION_BINS = 36
_ORIENTATION_SIDE = 16  # Samples along each side of the grid.
_ORIENTATION_STEP = 0.5  # In units of the keypoint's sigma, as is the next.
_ORIENTATION_SIGMA = 1.5
_PEAK_SHARE = 0.8  # Each peak of the histogram above this share of the highest gives a feature.
_CELLS = 4  # Along each side of a descriptor.
_BINS = 8  # Of each cell's histogram.
_CELL_SIGMAS = 3.0  # A cell's side.
_PER_CELL = 4  # Samples along a cell's side. The grid reaches half a cell beyond the outer cells.
_SIDE = (_CELLS + 1) * _PER_CELL
_MAX_ELEMENT = 0.2  # A unit descriptor is clipped to this, so that no single strong edge rules it.


def _offsets(side: int) -> Floats:
    return np.arange(side) - (side - 1) / 2


_ORIENTATION_WINDOW = np.exp(
    -((_offsets(_ORIENTATION_SIDE) * _ORIENTATION_STEP / _ORIENTATION_SIGMA) ** 2) / 2
)
_IN_CELLS = _offsets(_SIDE) / _PER_CELL
_POOLING = np.asarray(
    np.maximum(1 - np.abs(_IN_CELLS - _offsets(_CELLS)[:, None]), 0) * np.exp(-2 * (_IN_CELLS / _CELLS) ** 2),
    np.float32,
)
"""(cells, samples) along one axis: linear interpolation between cells, times the Gaussian window."""


def describe(pyramid: list[Floats], keypoints: Keypoints, count: int) -> tuple[Keypoints, Floats, Floats]:
    """The first `count` features: their keypoints, orientations in degrees, and histograms.

    A keypoint with several dominant orientations gives a feature for each.
    """
    keypoints = keypoints[:count]
    peaks = np.empty((len(keypoints), _ORIENTATION_BINS))
    for octave, rows, frames in _by_octave(pyramid, keypoints):
        peaks[rows] = _orientations(octave, frames)
    owners, bins = (each[:count] for each in np.nonzero(np.isfinite(peaks)))
    keypoints = keypoints[owners]
    angles = peaks[owners, bins]
    histograms = np.empty((len(keypoints), _CELLS**2 * _BINS), np.float32)
    for octave, rows, frames in _by_octave(pyramid, keypoints):
        histograms[rows] = _histograms(octave, frames, angles[rows])
    return keypoints, np.degrees(angles) % 360, np.minimum(unit(histograms), _MAX_ELEMENT)


def _by_octave(pyramid: list[Floats], keypoints: Keypoints) -> list[tuple[Floats, Ints, Floats]]:
    """Each octave, the rows of its keypoints in the order of memory, and their layer, x, y and sigma."""
    frames = np.column_stack([keypoints.layers, keypoints.pixels, keypoints.sigmas])
    order = np.lexsort((keypoints.pixels[:, 1], keypoints.layers))
    rows = [order[keypoints.octaves[order] == number] for number in range(len(pyramid))]
    return [(octave, own, frames[own]) for octave, own in zip(pyramid, rows, strict=True)]


@compiled
def _orientations(octave: Floats, frames: Floats) -> Floats:
    """(keypoints, 36): the angle of each bin that is a dominant orientation, and NaN for the others."""
    side = _ORIENTATION_SIDE
    bins = _ORIENTATION_BINS
    peaks = np.full((len(frames), bins), np.nan)
    lengths = np.empty(side * side, np.float32)
    turns = np.empty(side * side, np.float32)
    votes = np.empty(bins + 2)
    smooth = np.empty(bins)
    for i in range(len(frames)):
        _sample_gradients(octave, frames[i], _ORIENTATION_STEP, 0.0, side, lengths, turns)
        votes[:] = 0
        for v in range(side):
            for u in range(side):
                vote = lengths[v * side + u] * _ORIENTATION_WINDOW[v] * _ORIENTATION_WINDOW[u]
                place = turns[v * side + u] * bins
                below = int(place)
                votes[below] += vote * (below + 1 - place)
                votes[below + 1] += vote * (place - below)
        votes[0] += votes[bins]
        votes[1] += votes[bins + 1]
        for k in range(bins):
            near = votes[(k - 1) % bins] + votes[(k + 1) % bins]
            smooth[k] = 6 * votes[k] + 4 * near + votes[(k - 2) % bins] + votes[(k + 2) % bins]
        needed = _PEAK_SHARE * smooth.max()
        for k in range(bins):
            before = smooth[k - 1]
            after = smooth[(k + 1) % bins]
            if smooth[k] >= needed and smooth[k] > max(before, after):
                vertex = k + (before - after) / (2 * (before + after - 2 * smooth[k]))
                peaks[i, k] = 2 * math.pi * vertex / bins
    return peaks


@compiled
def _histograms(octave: Floats, frames: Floats, angles: Floats) -> Floats:
    """(keypoints, 128): histograms of 8 directions, anticlockwise, in 4 rows of 4 cells."""
    histograms = np.empty((len(frames), _CELLS, _CELLS, _BINS), np.float32)
    lengths = np.empty(_SIDE**2, np.float32)
    turns = np.empty(_SIDE**2, np.float32)
    votes = np.empty((_SIDE, _SIDE * _BINS), np.float32)
    pooled = np.empty(_SIDE * _BINS, np.float32)
    flat = votes.reshape(-1)
    for i in range(len(frames)):
        _sample_gradients(octave, frames[i], _CELL_SIGMAS / _PER_CELL, angles[i], _SIDE, lengths, turns)
        flat[:] = 0
        for k in range(_SIDE**2):
            place = (np.float32(1) - turns[k]) * np.float32(_BINS)
            below = int(place)
            share = lengths[k] * (place - np.float32(below))
            flat[k * _BINS + (below & _BINS - 1)] = lengths[k] - share
            flat[k * _BINS + (below + 1 & _BINS - 1)] = share
        for row in range(_CELLS):
            pooled[:] = 0
            for v in range(row * _PER_CELL, (row + 2) * _PER_CELL):
                weight = _POOLING[row, v]
                for k in range(_SIDE * _BINS):
                    pooled[k] += weight * votes[v, k]
            for column in range(_CELLS):
                for k in range(_BINS):
                    total = np.float32(0)
                    for u in range(2 * _PER_CELL):
                        at = column * _PER_CELL + u
                        total += _POOLING[column, at] * pooled[at * _BINS + k]
                    histograms[i, row, column, k] = total
    return histograms.reshape(len(frames), _CELLS**2 * _BINS)


@compiled
def _sample_gradients(
    octave: Floats, frame: Floats, step: float, angle: float, side: int, lengths: Floats, turns: Floats
) -> None:
    """Fill in the gradients on a grid: their lengths, and their directions from its x axis, from 0 to 1.

    `frame` is the keypoint's layer, x, y and sigma. `step` is in sigmas. Samples outside the image are 0.
    """
    _, height, width = octave.shape
    layer = octave[int(frame[0])].reshape(-1)
    cosine = np.float32(math.cos(angle))
    sine = np.float32(math.sin(angle))
    step_x = int(65536 * step * frame[3] * cosine)  # Positions are in 16.16 fixed point.
    step_y = int(65536 * step * frame[3] * sine)
    left = int(65536 * (frame[1] + 0.5) - (side - 1) / 2 * (step_x - step_y))
    top = int(65536 * (frame[2] + 0.5) - (side - 1) / 2 * (step_x + step_y))
    for v in range(side):
        for u in range(side):
            x = (left + u * step_x - v * step_y) >> 16
            y = (top + u * step_y + v * step_x) >> 16
            at = y * width + x
            k = np.uint64(v * side + u)
            if 0 < x < width - 1 and 0 < y < height - 1:  # The buffers first hold its x and y.
                lengths[k] = layer[np.uint64(at + 1)] - layer[np.uint64(at - 1)]
                turns[k] = layer[np.uint64(at + width)] - layer[np.uint64(at - width)]
            else:
                lengths[k] = turns[k] = 0
    for n in range(side * side):
        along = cosine * lengths[n] + sine * turns[n]
        across = cosine * turns[n] - sine * lengths[n]
        lengths[n] = np.sqrt(along * along + across * across)
        turns[n] = _direction(along, across)


@compiled
def _direction(x: np.float32, y: np.float32) -> np.float32:
    """The arctangent of y / x in turns, from 0 to 1, to 0.04 degrees. A polynomial compiles to SIMD."""
    is_steep = abs(y) > abs(x)
    slope = (abs(x) if is_steep else abs(y)) / ((abs(y) if is_steep else abs(x)) + np.float32(1e-20))
    square = slope * slope
    turn = slope * (np.float32(0.158416) + square * (np.float32(-0.045946) + square * np.float32(0.012627)))
    turn = np.float32(0.25) - turn if is_steep else turn
    turn = np.float32(0.5) - turn if x < 0 else turn
    return np.float32(1) - turn if y < 0 else turn
