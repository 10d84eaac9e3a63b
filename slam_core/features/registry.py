"""The extractors that a map may name."""

from slam_core.features.extractor import Extractor
from slam_core.features.sift import SIFT
from slam_core.features.xfeat.extractor import XFEAT

EXTRACTORS: dict[str, Extractor] = {SIFT.name: SIFT}
LEARNED_EXTRACTORS = {XFEAT.name: XFEAT}
