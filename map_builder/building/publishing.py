"""The last steps of a build: write the map, check it, and put it in place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from map_builder.building.settings import BuildSettings
from map_builder.checking.held_out import HeldOutResult, localize_held_out
from map_builder.checking.omissions import MISPLACED, Omission, describe_omissions
from map_builder.checking.path import check_path, open_loops
from map_builder.checking.report import write_map_report
from map_builder.checking.settings import CheckSettings
from map_builder.checking.stored import examine_stored
from map_builder.checking.stretches import Timeline, part_of
from map_builder.parts.loops import Loops
from map_builder.placing.georeferencing import Georeferenced
from map_builder.placing.rebuilding import in_place_of
from map_builder.resuming.checkpoints import Checkpoints
from map_builder.storing.partition import write_cells
from map_builder.storing.patches import cut_patches
from map_builder.structure.learned import triangulate_learned
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures
from slam_core.features.xfeat.extractor import WITHOUT_MODEL, XFEAT
from slam_core.maps.contents.meshes import has_mesh, read_mesh_of, write_mesh
from slam_core.maps.contents.patches import MapPatches, write_patches
from slam_core.maps.contents.places import write_learned_retrieval_index, write_retrieval_index
from slam_core.maps.contents.surfaces import copy_surface
from slam_core.maps.manifest import Manifest
from slam_core.maps.quality import Part, Quality, SelfCheck
from slam_core.maps.reconstruction import Reconstruction
from slam_core.maps.replacing import check_destination, writing_map
from slam_core.maps.store import MapStore
from slam_core.rendering.mesh import Mesh
from slam_core.runtime.progress import SILENT, Progress
from slam_core.runtime.workers import THREADS, Workers


@dataclass(frozen=True, eq=False)
class Draft:
    """A map that is ready to be written, and where its views came from."""

    georeferenced: Georeferenced
    parts: list[set[str]]
    """The names of each part's views."""
    captures: Sequence[Capture]
    omissions: Mapping[str, Omission]
    loops: Loops
    poses_given: bool
    frame_is_given: bool = False
    """Whether the user chose its frame, which must then stay even if it replaces a map in another."""
    extends: MapStore | None = None
    """The map that this one adds views to. Its mesh, findings and annotations are carried over."""


@dataclass(frozen=True)
class Publisher:
    """Writes a map to `out`, in the frame of any map of the same place that it replaces there."""

    out: Path
    settings: BuildSettings = field(default_factory=BuildSettings)
    workers: Workers = THREADS
    progress: Progress = SILENT
    place_model: Path | None = None
    """An ONNX network, to describe views with in place of VLAD."""
    earlier_patches: Sequence[MapPatches] = ()
    """Of the map that is being extended, whose pictures are gone."""

    def __post_init__(self) -> None:
        check_destination(self.out)
        if self.checkpoints.folder.exists():
            self.progress.note("resuming an unfinished build")

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.out)

    def write(
        self,
        georeferenced: Georeferenced,
        images: Sequence[ViewFeatures],
        left_out: Sequence[str] = (),
        mesh: Mesh | None = None,
    ) -> Manifest:
        """Write a map whose poses come from elsewhere, with no check, and delete the checkpoints."""
        placed = in_place_of(self.out, georeferenced, images, True, self.settings.rebuild, self.progress)
        manifest = self._write(self.out, placed, images, left_out, mesh)
        self.checkpoints.clear()
        return manifest

    def publish(self, draft: Draft, images: Sequence[ViewFeatures], out: Path) -> Manifest:
        """Write a map to a staging folder, check it, move it to `out`, and leave its report beside it.

        If a held-out frame localizes far from its two neighbouring views, those are removed and the map is
        written again. That is skipped if the poses were given, or if over half of the views would go.
        """
        settings = self.settings
        progress = self.progress
        old = draft.extends
        left_out = old.manifest.unregistered if old else []
        mesh = read_mesh_of(old) if old and has_mesh(old) else None
        placed = in_place_of(
            out, draft.georeferenced, images, draft.frame_is_given, settings.rebuild, progress
        )
        staging = self.checkpoints.folder / "map"
        manifest = self._write(staging, placed, images, left_out, mesh)
        results = localize_held_out(staging, placed.reconstruction, draft.captures, settings.check, progress)
        removed = {name for result in results if result.outcome == "misplaced" for name in result.neighbours}
        if draft.poses_given or 2 * len(removed) > manifest.views:
            removed = set()
        if removed:
            kept = [row for row, view in enumerate(placed.reconstruction.views) if view.name not in removed]
            placed = replace(placed, reconstruction=placed.reconstruction.with_views(kept))
            manifest = self._write(staging, placed, images, left_out, mesh)
        omissions = {**draft.omissions, **dict.fromkeys(removed, Omission(MISPLACED))}
        parts = [part - removed for part in draft.parts]
        draft = replace(draft, georeferenced=placed, parts=parts, omissions=omissions)
        quality = _quality(draft, results, bool(removed), settings.check)
        with writing_map(out, progress, old) as writer:
            for entry in list(staging.iterdir()):
                entry.rename(writer.folder / entry.name)
            if old:
                copy_surface(writer, old)
            manifest = writer.finish(manifest.model_copy(update={"quality": quality}))
        write_map_report(out, manifest, placed.reconstruction, draft.captures)
        return manifest

    def _write(
        self,
        out: Path,
        georeferenced: Georeferenced,
        images: Sequence[ViewFeatures],
        left_out: Sequence[str],
        mesh: Mesh | None,
    ) -> Manifest:
        """Write the map's folder. `images` that are not among its views are listed as unregistered."""
        frame = georeferenced.frame
        views = georeferenced.reconstruction.views
        storing = self.settings.storing
        on_mesh = mesh is not None
        by_name = {image.name: image for image in images}
        images = [by_name.pop(view.name) for view in views]
        cell_size = self.settings.cell_size_m if frame.metric else None
        reconstruction = self._with_learned_points(georeferenced.reconstruction, images)
        with writing_map(out, self.progress) as writer:
            writer.reconstruction(reconstruction)
            content = [image.content for image in images]
            write_retrieval_index(writer, views, frame, content, reconstruction.extractor, self.place_model)
            if reconstruction.learned:
                write_learned_retrieval_index(writer, views, frame, [each.learned for each in images], XFEAT)
            if self.settings.patches:
                patches = cut_patches(reconstruction, images, on_mesh, storing)
                write_patches(writer, [*self.earlier_patches, *patches])
            if mesh:
                write_mesh(writer, mesh)
            cells = write_cells(
                writer, reconstruction, frame, cell_size, on_mesh, storing, self.workers, self.progress
            )
            manifest = Manifest(
                extractor=reconstruction.extractor.name,
                learned_extractor=XFEAT.name if reconstruction.learned else None,
                frame=frame,
                lineage=georeferenced.lineage,
                fit=georeferenced.fit,
                cells=cells,
                unregistered=[*left_out, *by_name],
                points=len(reconstruction.points),
                views=len(views),
                cell_size=cell_size,
            )
            return writer.finish(manifest)

    def _with_learned_points(
        self, reconstruction: Reconstruction, images: Sequence[ViewFeatures]
    ) -> Reconstruction:
        """Triangulate the learned features, unless the reconstruction has their points for the same poses."""
        if not XFEAT.is_installed:
            self.progress.note(WITHOUT_MODEL)
        if (learned := reconstruction.learned) and np.array_equal(learned.poses[1], reconstruction.poses[1]):
            return reconstruction
        learned = triangulate_learned(reconstruction, images, self.workers, self.progress)
        return replace(reconstruction, learned=learned)


def _quality(
    draft: Draft, results: Sequence[HeldOutResult], removed: bool, settings: CheckSettings
) -> Quality:
    timelines = list(map(Timeline.of, draft.captures))
    earlier = Quality(parts=[])
    if old := draft.extends:
        earlier = old.manifest.quality or examine_stored(old.reconstruction())
    parts = [part_of(timelines, part) for part in draft.parts]
    if earlier.parts:  # The added views belong to the map's first part.
        added = parts[0].stretches
        first = earlier.parts[0]
        grown = Part(views=first.views + sum(s.views for s in added), stretches=first.stretches + added)
        parts = [grown, *earlier.parts[1:]]
    failed = [result.finding(removed) for result in results if result.outcome in ("misplaced", "look-alike")]
    on_path = check_path(draft.georeferenced.reconstruction, timelines, draft.parts, settings)
    check = SelfCheck(
        held_out=len(results),
        localized=sum(result.outcome != "not localized" for result in results),
        agreeing=sum(result.outcome == "agrees" for result in results),
        loops_closed=len(draft.loops.closed),
        look_alikes_rejected=len(draft.loops.look_alikes),
        findings=earlier.self_check.findings + open_loops(draft.loops.open, timelines) + failed + on_path,
    )
    left_out = describe_omissions(timelines, set().union(*draft.parts), draft.omissions)
    return Quality(parts=parts, left_out=earlier.left_out + left_out, self_check=check)
