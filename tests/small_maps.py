"""Maps and reconstructions of a few views, which take milliseconds to make."""

import json

import numpy as np

from slam_core.features.sift import SIFT
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotations import Annotation
from slam_core.maps.manifest import Lineage, Manifest, StoredSimilarity, WorldFrame
from slam_core.maps.reconstruction import Observations, Reconstruction, View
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


def seen_from(poses, points):
    """A reconstruction in which every view sees every point, exactly."""
    views = [View(f"{number}.jpg", number, CAMERA, pose) for number, pose in enumerate(poses)]
    pixels = np.stack([CAMERA.pixels(rays_to(pose.inverse().apply(points))) for pose in poses], axis=1)
    ids, numbers = np.indices(pixels.shape[:2]).reshape(2, -1)
    seen = Observations(
        ids, numbers, pixels.reshape(-1, 2), np.zeros(len(ids)), np.ones((len(ids), 128), np.uint8)
    )
    return Reconstruction(views, points, np.zeros((len(points), 3), np.uint8), seen, SIFT)


def linked_to(old, new_from_old):
    return Lineage(world_from_earlier={old.frame_id: StoredSimilarity.of(new_from_old)})


def label(name, position=(1, 2, 3)):
    return Annotation("label", position, name, id=name)


def edit_manifest(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
