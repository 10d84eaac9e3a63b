"""The extractors that a map may name."""

from slam_core.features.extractor import Extractor
from slam_core.features.sift import SIFT

EXTRACTORS: dict[str, Extractor] = {SIFT.name: SIFT}
