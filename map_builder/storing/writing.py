"""Writing a finished reconstruction as a map: its points, its retrieval index and its cells."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from map_builder.placing.georeferencing import Georeferenced
from map_builder.storing.partition import write_cells
from map_builder.storing.patches import cut_patches
from map_builder.storing.settings import StoringSettings
from map_builder.structure.learned import triangulate_learned
from map_builder.views.features import ViewFeatures
from slam_core.features.xfeat.extractor import WITHOUT_MODEL, XFEAT
from slam_core.maps.contents.meshes import write_mesh
from slam_core.maps.contents.patches import MapPatches, write_patches
from slam_core.maps.contents.places import write_learned_retrieval_index, write_retrieval_index
from slam_core.maps.manifest import Manifest
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.replacing import writing_map
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import Workers


def write_map(
    out: Path,
    georeferenced: Georeferenced,
    images: Sequence[ViewFeatures],
    *,
    cell_size_m: float,
    left_out: Sequence[str],
    mesh: Mesh | None,
    patches: Sequence[MapPatches] | None,
    place_model: Path | None,
    settings: StoringSettings,
    workers: Workers,
    progress: Progress,
) -> Manifest:
    """Write the map folder. `images` that are not among the views are listed as unregistered.

    The views' own patches are added to `patches`. With None, the map gets none.
    """
    reconstruction = georeferenced.reconstruction
    frame = georeferenced.frame
    on_mesh = mesh is not None
    by_name = {image.name: image for image in images}
    registered = [by_name.pop(view.name) for view in reconstruction.views]
    cell_size = cell_size_m if frame.metric else None
    reconstruction = _with_learned_points(reconstruction, registered, workers, progress)
    with writing_map(out, progress) as writer:
        writer.reconstruction(reconstruction)
        content = [image.content for image in registered]
        write_retrieval_index(
            writer, reconstruction.views, frame, content, reconstruction.extractor, place_model
        )
        if reconstruction.learned:
            features = [image.learned for image in registered]
            write_learned_retrieval_index(writer, reconstruction.views, frame, features, XFEAT)
        if patches is not None:
            write_patches(writer, [*patches, *cut_patches(reconstruction, registered, on_mesh, settings)])
        if mesh:
            write_mesh(writer, mesh)
        manifest = Manifest(
            extractor=reconstruction.extractor.name,
            learned_extractor=XFEAT.name if reconstruction.learned else None,
            frame=frame,
            lineage=georeferenced.lineage,
            fit=georeferenced.fit,
            quality=georeferenced.quality,
            cells=write_cells(writer, reconstruction, frame, cell_size, on_mesh, settings, workers, progress),
            unregistered=[*left_out, *by_name],
            points=len(reconstruction.points),
            views=len(reconstruction.views),
            cell_size=cell_size,
        )
        return writer.finish(manifest)


def _with_learned_points(
    reconstruction: Reconstruction, images: Sequence[ViewFeatures], workers: Workers, progress: Progress
) -> Reconstruction:
    """Triangulate the learned features, unless the reconstruction has their points for these very poses."""
    if not XFEAT.is_installed:
        progress.note(WITHOUT_MODEL)
    if (learned := reconstruction.learned) and np.array_equal(learned.poses[1], reconstruction.poses[1]):
        return reconstruction
    return replace(reconstruction, learned=triangulate_learned(reconstruction, images, workers, progress))
