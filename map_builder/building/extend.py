"""Adding a later recording to a map. The old views stay where they are, and so does the frame."""

from dataclasses import replace
from pathlib import Path

from map_builder.building.build import MapBuilder
from map_builder.building.publishing import Draft
from map_builder.placing.georeferencing import Georeferenced
from map_builder.surface.adding import add_surface
from slam_core.errors import MapError
from slam_core.geometry.trajectory import Trajectory
from slam_core.maps.contents.patches import MapPatches
from slam_core.maps.contents.places import NETWORK_FILE, RetrievalIndex
from slam_core.maps.contents.surfaces import has_surface
from slam_core.maps.manifest import Manifest
from slam_core.maps.store import MapStore
from slam_core.storage.files import make_folder
from slam_io.recordings.recording import Recording


def extend_map(
    builder: MapBuilder, folder: Path, recording: Recording, poses: Trajectory | None = None
) -> Manifest:
    """Add the views that can be tied to the map, and name those that cannot.

    `poses` are in the map's frame. The map's cell size, patches, mesh and annotations come along. If it
    has a surface, the new views add to that.
    """
    store = MapStore(folder)
    old = store.reconstruction()
    old_index = RetrievalIndex(store)
    patches = MapPatches.read(store)
    kept = {"cell_size_m": store.manifest.cell_size or builder.settings.cell_size_m, "patches": bool(patches)}
    network = builder.checkpoints.folder / Path(NETWORK_FILE).name if old_index.network else None
    builder = replace(
        builder,
        settings=builder.settings.model_copy(update=kept),
        earlier_patches=[patches] if patches else [],
        place_model=network,
    )
    if network:
        make_folder(network.parent)
        network.write_bytes(store.read(NETWORK_FILE))
    captures = builder.capture_all([recording], poses, taken=[view.name for view in old.views])
    solution = builder.solve(captures, poses, old)
    if len(solution.parts[0].views) == len(old.views):
        raise MapError(
            f"no view of {recording.name} could be placed in {folder} surely enough to rule out a "
            "look-alike: start recording where the map already reaches, and walk some way within it"
        )
    if old_index.network:
        for row, vector in enumerate(old_index.pca.restore(old_index.global_descriptors)):
            solution.images[row] = replace(solution.images[row], global_descriptor=vector)
    manifest = store.manifest
    omissions = solution.omissions(range(1, len(solution.parts)), {})
    draft = Draft(
        Georeferenced(solution.parts[0], manifest.frame, manifest.fit, manifest.passed_on),
        solution.names([0]),
        captures,
        {name: replace(why, part=None) for name, why in omissions.items()},
        solution.loops,
        poses is not None,
        frame_is_given=True,
        extends=store,
    )
    manifest = builder.publish(draft, solution.images, builder.out)
    builder.checkpoints.clear()
    if (surface := builder.settings.surface) and has_surface(store):
        return add_surface(
            builder.out, [recording], surface, builder.workers, builder.progress, None, len(old.views)
        )
    return manifest
