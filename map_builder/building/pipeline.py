"""From the views of some recordings to rigid parts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from map_builder.matching.keypoints import Kind
from map_builder.matching.pairing import Matches
from map_builder.parts.loops import allowed_by_motion
from map_builder.parts.merging import merge_parts
from map_builder.parts.pose_graph import close_loops
from map_builder.parts.recognition import PlaceMatch, match_places
from map_builder.parts.retrieval import Retrieval
from map_builder.parts.rigidity import PoseErrors, split_parts
from map_builder.posing.video.incremental import IncrementalMapper
from map_builder.structure.conversion import model_of, place_photos
from map_builder.structure.guided import guided_links, sequential_links, verified_links
from map_builder.structure.model import UNPLACED
from map_builder.structure.triangulation import Placed
from map_builder.views.capture import Capture
from slam_core.arrays import rank_in_group
from slam_core.maps.reconstruction import Reconstruction
from slam_core.runtime.progress import Progress
from slam_core.runtime.workers import THREADS

SolvePhotos = Callable[[Capture], tuple[list[Placed], Matches]]
"""Structure from motion for unordered photos: its models, and the matches that they rest on."""

_GUIDED_STEPS, _GUIDED_COVISIBLE = (1, 2, 4, 9), 2  # The widest pairs are what fixes the points' depths.
_COARSE_TRACKS, _FINE_TRACKS, _FINAL_TRACKS = 200, 300, 600
"""Of each view, in an adjustment of everything."""
_STRAY_NEIGHBOURS = 4


@dataclass
class Loops:
    """Pairs of views that matched across time."""

    closed: list[tuple[int, int]] = field(default_factory=list)
    look_alikes: list[tuple[int, int]] = field(default_factory=list)
    """The motion contradicts these, so they were not used."""


class Reconstructor:
    """The pipeline. The `existing` map's views come first and stay as they are, and the captures' follow."""

    def __init__(
        self, captures: Sequence[Capture], existing: Reconstruction | None, seed: int, progress: Progress
    ) -> None:
        self.model, self.loops = model_of(captures, existing), Loops()
        ends = np.cumsum([self.model.fixed.sum(), *(len(capture.images) for capture in captures)])
        self._captures = dict(zip(map(range, ends[:-1], ends[1:]), captures, strict=True))
        self._videos = [views for views, capture in self._captures.items() if capture.tracked]
        self._seed, self._progress = seed, progress
        self._retrieval = Retrieval(self.model, Kind.CLASSICAL, seed)

    def run(self, solve_photos: SolvePhotos) -> None:
        self._place_views(solve_photos)
        stages = (
            self._densify,
            self._split,
            self._close_loops,
            self._join_parts,
            self._add_strays,
            self._finish,
        )
        for stage in self._progress.over(stages, "Closing loops"):
            if len(self.model.placed):
                stage()

    def _place_views(self, solve_photos: SolvePhotos) -> None:
        """Each recording on its own: a video along its tracks, and photos by COLMAP."""
        model, links = self.model, [self.model.links[:0]]
        for views, capture in self._captures.items():
            if capture.tracked:
                found = sequential_links(model.keypoints, views, Kind.CLASSICAL)
                links += [
                    model.keypoints.tracker_links(views),
                    *self._progress.over(found, "Matching views", len(views)),
                ]
            else:
                links += place_photos(model, views, *solve_photos(capture))
        model.link(np.vstack(links))
        mapper = IncrementalMapper(model, self._seed)
        for views in self._videos:
            list(self._progress.over(mapper.reconstruct(np.array(views)), "Placing views", len(views)))
        model.link()

    def _densify(self) -> None:
        """Match the features of overlapping views along epipolar lines, for the map's points."""
        model = self.model
        model.adjust(model.placed, 10, free_lenses=True, max_tracks=_COARSE_TRACKS)
        shared = model.covisibility().tocoo()
        first, second, counts = (
            column[shared.row != shared.col] for column in (shared.row, shared.col, shared.data)
        )
        chosen = np.isin(second - first, _GUIDED_STEPS) | (rank_in_group(first, -counts) < _GUIDED_COVISIBLE)
        self._link_guided(np.column_stack([first, second])[chosen].tolist())
        model.adjust(model.placed, 8, free_lenses=True, max_tracks=_FINE_TRACKS)

    def _split(self) -> None:
        if split_parts(self.model, PoseErrors.of(self.model, self._seed), self._videos):
            self.model.link()

    def _close_loops(self) -> None:
        matches = match_places(self.model, self._retrieval.within_parts(), Kind.CLASSICAL, self._seed)
        if not matches:
            return
        allowed = allowed_by_motion(self.model, PoseErrors.of(self.model, self._seed), matches)
        loops = [match for match, is_loop in zip(matches, allowed, strict=True) if is_loop]
        self.loops.closed += [match.pair for match in loops]
        self.loops.look_alikes += [match.pair for match in matches if match not in loops]
        self._fuse(loops)

    def _join_parts(self) -> None:
        """By SIFT, and then what is still apart by the learned features, which bridge a change of light."""
        model = self.model
        joined = self._join_by(Kind.CLASSICAL, self._retrieval)
        if self._has_recordings_apart() and model.keypoints.has(Kind.LEARNED):
            everything = range(len(model.parts))
            model.link(np.vstack(list(sequential_links(model.keypoints, everything, Kind.LEARNED))))
            joined |= self._join_by(Kind.LEARNED, Retrieval(model, Kind.LEARNED, self._seed))
        if joined:
            self._close_loops()

    def _join_by(self, kind: Kind, retrieval: Retrieval) -> bool:
        model, joined = self.model, False
        while used := merge_parts(
            model, match_places(model, retrieval.between_parts(), kind, self._seed), kind, self._videos
        ):
            self._fuse(used)
            joined = True
        return joined

    def _has_recordings_apart(self) -> bool:
        """Whether some recording has a part that no other recording, nor the existing map, is in."""
        parts = self.model.parts
        groups = [
            set(parts[views]) - {UNPLACED} for views in (*map(np.array, self._captures), self.model.fixed)
        ]
        groups = [group for group in groups if group]
        return len(groups) > 1 and any(
            sum(part in group for group in groups) == 1 for part in set(parts) - {UNPLACED}
        )

    def _add_strays(self) -> None:
        """Register single views that look like placed ones. A video's own gaps are not bridged like this."""
        model, placed = self.model, self.model.parts != UNPLACED
        strays = [
            view
            for views, capture in self._captures.items()
            if not (capture.tracked and placed[views].any())
            for view in views
            if not placed[view]
        ]
        if not strays:
            return
        pairs = [
            (view, int(other))
            for view in strays
            for other in self._retrieval.most_similar(view, placed, _STRAY_NEIGHBOURS)
        ]
        model.link(
            np.vstack(
                list(THREADS.map(lambda pair: verified_links(model.keypoints, pair, Kind.CLASSICAL), pairs))
            )
        )
        for part in np.unique(model.parts[placed]).tolist():
            model.triangulate(np.unique(model.tracks[model.rows_of(model.views_in(part))]), part)
            list(IncrementalMapper(model, self._seed).grow(part))
        self._link_guided(pairs)

    def _finish(self) -> None:
        self.model.adjust(self.model.placed, 8, free_lenses=True, max_tracks=_FINAL_TRACKS)
        self._split()

    def _fuse(self, matches: Sequence[PlaceMatch]) -> None:
        """Bend the parts until the matches fit, and make one track of each matched pair of tracks."""
        if matches:
            close_loops(self.model, matches)
            self.model.link(np.vstack([match.links for match in matches]))
            self.model.adjust(
                self.model.placed, 4, free_lenses=True, max_tracks=_FINE_TRACKS, with_outliers=True
            )
            self._link_guided([match.pair for match in matches])
            self.model.adjust(self.model.placed, 4, free_lenses=True, max_tracks=_FINE_TRACKS)

    def _link_guided(self, pairs: Sequence[Sequence[int]]) -> None:
        parts, fixed = self.model.parts, self.model.fixed
        useful = {
            (min(a, b), max(a, b))
            for a, b in pairs
            if parts[a] == parts[b] != UNPLACED and not (fixed[a] and fixed[b])
        }
        self.model.link(guided_links(self.model, sorted(useful)))
