"""Maps of a few views and arbitrary arrays, which take milliseconds to write."""

import json

import numpy as np

from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation
from slam_core.maps.manifest import Lineage, Manifest, StoredSimilarity, WorldFrame
from slam_core.maps.reconstruction import View
from slam_core.maps.replacing import writing_map
from slam_core.runtime.progress import SILENT, Progress
from tests.support import CAMERA


class Notes(Progress):
    text = ""

    def note(self, message):
        self.text += message + "\n"


def small_map(folder, seed=0, arrays=None, origin=None, progress=SILENT, source=None, **fields):
    """Maps with different seeds are in different frames, unless a `lineage` says otherwise."""
    frame = WorldFrame(metric=True, up=(0, 0, 1), origin=origin)
    with writing_map(folder, progress, source) as writer:
        writer.views([View("a.jpg", 0.0, CAMERA, Rigid(translation=np.array([seed, 0.0, 0.0])))])
        for name, values in (arrays or {}).items():
            writer.array(name, values)
        return writer.finish(Manifest(frame=frame, points=0, views=1, cell_size=None, cells=[], **fields))


def linked_to(old, new_from_old):
    return Lineage(world_from_earlier={old.frame_id: StoredSimilarity.of(new_from_old)})


def label(name, position=(1, 2, 3)):
    return Annotation("label", position, name, id=name)


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
