"""What the writer and the reader of a compressed map must agree on."""

from dataclasses import fields

import numpy as np

from slam_core.arrays import Floats, Ints
from slam_core.features.codec import Codec
from slam_core.maps.store import MapStore, MapWriter

VIEWS_PER_DESCRIPTOR = 2
CODEC, LEARNED_CODEC = "codec", "codec/learned"


def write_codec(writer: MapWriter, codec: Codec, folder: str = CODEC) -> None:
    for field in fields(Codec):
        writer.array(f"{folder}/{field.name}", getattr(codec, field.name))


def read_codec(store: MapStore, folder: str = CODEC) -> Codec:
    return Codec(*(store.array(f"{folder}/{field.name}") for field in fields(Codec)))


def to_byte_angles(angles_deg: Floats) -> Ints:
    return np.asarray(np.rint(angles_deg * (256 / 360)) % 256, np.uint8)


def from_byte_angles(angles: Ints) -> Floats:
    return np.asarray(angles * (360 / 256))
