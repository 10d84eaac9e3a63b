"""Textures made from random numbers, with detail at every scale."""

import string

import cv2
import numpy as np

from slam_core.arrays import Floats, Image


def grain(rng: np.random.Generator, width: int, height: int) -> Floats:
    """Value noise with a standard deviation of about 1, from four octaves of 4 to 50 texels."""
    layers = (
        rng.normal(size=(height // cell + 2, width // cell + 2)).astype(np.float32) for cell in (4, 9, 20, 50)
    )
    return np.asarray(
        sum(cv2.resize(layer, (width, height), interpolation=cv2.INTER_CUBIC) for layer in layers) / 2
    )


def colour(rng: np.random.Generator, low: int = 30, high: int = 235) -> list[int]:
    return [int(value) for value in np.clip(rng.integers(low, high) + rng.integers(-45, 45, 3), 0, 255)]


def weathered(rng: np.random.Generator, image: Image, strength: float) -> Image:
    worn = image + strength * grain(rng, image.shape[1], image.shape[0])[..., None]
    return cv2.GaussianBlur(np.clip(worn, 0, 255).astype(np.uint8), (0, 0), 0.7)


def poster(rng: np.random.Generator, width: int, height: int) -> Image:
    image = np.full((height, width, 3), colour(rng), np.uint8)
    for _ in range(max(6, width * height // 1500)):
        centre = rng.uniform(0, (width, height))
        size = rng.uniform(5, 28)
        corners = centre + size * rng.normal(size=(rng.integers(3, 5), 2))
        if rng.random() < 0.3:
            cv2.circle(image, centre.astype(int).tolist(), int(size * 0.7), colour(rng), -1, cv2.LINE_AA)
        else:
            cv2.fillPoly(image, [corners.astype(np.int32)], colour(rng), cv2.LINE_AA)
    word = "".join(rng.choice(list(string.ascii_uppercase), 6))
    baseline = (8, int(rng.uniform(0.3, 0.9) * height))
    cv2.putText(image, word, baseline, cv2.FONT_HERSHEY_DUPLEX, width / 160, (20, 20, 20), 2)
    cv2.rectangle(image, (0, 0), (width - 1, height - 1), (240, 240, 240), 6)
    return image


def wall(rng: np.random.Generator, width: int, height: int) -> Image:
    """A texture of plaster, hung with posters."""
    image = np.full((height, width, 3), colour(rng, 170, 210), np.uint8)
    for left in range(15, width - 215, 215):
        for top in range(15, height - 215, 215):
            across, down = rng.integers(120, 200, 2)
            x, y = left + rng.integers(205 - across), top + rng.integers(205 - down)
            image[y : y + down, x : x + across] = poster(rng, across, down)
    return weathered(rng, image, 7)


def paving(rng: np.random.Generator, size: int, tiles: int) -> Image:
    shades = rng.integers(-25, 25, (tiles, tiles, 1)) + np.array([105, 125, 145])
    return weathered(
        rng, cv2.resize(shades.astype(np.uint8), (size, size), interpolation=cv2.INTER_NEAREST), 12
    )


def facade(rng: np.random.Generator, width: int, height: int, storey: int) -> Image:
    """A texture of rows of windows over a row of shop fronts."""
    image = np.full((height, width, 3), colour(rng, 110, 210), np.uint8)
    pitch = int(storey * rng.uniform(0.6, 0.95))
    frame = colour(rng)
    for left in range(pitch // 4, width - pitch // 2, pitch):
        for top in range(storey // 4, height - storey - storey // 2, storey):
            corner = (left + pitch // 2, top + storey // 2)
            cv2.rectangle(image, (left, top), corner, colour(rng, 20, 110), -1)
            cv2.rectangle(image, (left, top), corner, frame, max(storey // 30, 1))
    image[-storey:] = poster(rng, width, storey)
    return weathered(rng, image, 10)
