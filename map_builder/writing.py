"""Writing a finished reconstruction as a map: its points, its retrieval index and its cells."""

from collections.abc import Sequence
from pathlib import Path

from map_builder.partition import write_cells
from map_builder.placing.georeferencing import Georeferenced
from map_builder.reconstruction.view_features import ViewFeatures
from slam_core.maps.manifest import Manifest
from slam_core.maps.meshes import write_mesh
from slam_core.maps.places import write_retrieval_index
from slam_core.maps.store import writing_map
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
    place_model: Path | None,
    workers: Workers,
    progress: Progress,
) -> Manifest:
    """Write the map folder. `images` that are not among the views are listed as unregistered."""
    reconstruction, frame = georeferenced.reconstruction, georeferenced.frame
    by_name = {image.name: image for image in images}
    registered = [by_name.pop(view.name) for view in reconstruction.views]
    cell_size = cell_size_m if frame.metric else None
    with writing_map(out) as writer:
        writer.reconstruction(reconstruction)
        content = [image.content for image in registered]
        write_retrieval_index(
            writer, reconstruction.views, frame, content, reconstruction.extractor, place_model
        )
        if mesh:
            write_mesh(writer, mesh)
        manifest = Manifest(
            extractor=reconstruction.extractor.name,
            frame=frame,
            fit=georeferenced.fit,
            quality=georeferenced.quality,
            cells=write_cells(writer, reconstruction, frame, cell_size, workers, progress),
            unregistered=[*left_out, *by_name],
            points=len(reconstruction.points),
            views=len(reconstruction.views),
            cell_size=cell_size,
        )
        writer.finish(manifest)
    return manifest
