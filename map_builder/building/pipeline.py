"""Structure from motion: from the views of some recordings to rigid parts.

Only the placing of views differs between video and photos. Every other stage is shared.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from map_builder.building.settings import BuildSettings
from map_builder.checking.omissions import NO_OVERLAP, NOT_RIGID, Omission
from map_builder.lenses.calibration import lens_notes, review_calibration
from map_builder.lenses.zoom import review_zoom
from map_builder.matching.keypoints import Kind
from map_builder.matching.matcher import Matcher, Matches, verified_links
from map_builder.matching.pairing import Pair, Pairs, retrieved_pairs, sequential_pairs
from map_builder.matching.retrieval import Retrieval
from map_builder.parts.joints import bridging_pairs, cut_at_joints
from map_builder.parts.loops import Loops
from map_builder.parts.merging import merge_parts
from map_builder.parts.pose_graph import close_loops
from map_builder.parts.recognition import PlaceMatch, loop_candidates, match_places, merge_candidates
from map_builder.parts.rigidity import PoseErrors, split_parts
from map_builder.posing.photos.checking import check_photos
from map_builder.posing.video.incremental import IncrementalMapper
from map_builder.structure.conversion import model_of, reconstruction_of
from map_builder.structure.guided import guided_links, guided_pairs
from map_builder.structure.model import MIN_PART_VIEWS, UNPLACED, Model
from map_builder.views.capture import Capture
from map_builder.views.features import ViewFeatures
from slam_core.arrays import Ints
from slam_core.maps.reconstruction import Reconstruction


@dataclass(frozen=True, eq=False)
class Solution:
    parts: list[Reconstruction]
    """Each in a frame of its own. The first is the largest, or the one that holds the existing map."""
    images: list[ViewFeatures]
    """Of all views, also those that no part has."""
    reasons: list[str] = field(default_factory=list)
    """For each part, why it could not be merged with the first."""
    loops: Loops = field(default_factory=Loops)

    def names(self, parts: Iterable[int]) -> list[set[str]]:
        return [{view.name for view in self.parts[number].views} for number in parts]

    def omissions(self, parts: Iterable[int], failures: Mapping[int, str]) -> dict[str, Omission]:
        """Why the views of these parts are not in the map. The parts are numbered from 2."""
        omissions: dict[str, Omission] = {}
        for count, number in enumerate(parts, start=2):
            reason = self.reasons[number] + (f", and {failures[number]}" if number in failures else "")
            omissions |= {view.name: Omission(reason, count) for view in self.parts[number].views}
        return omissions


class Reconstructor:
    """Fills a `Model`. The `existing` map's views come first and stay fixed, and the captures' follow."""

    def __init__(
        self,
        captures: Sequence[Capture],
        existing: Reconstruction | None,
        matcher: Matcher,
        settings: BuildSettings,
    ) -> None:
        self.model = model_of(captures, existing)
        self.loops = Loops()
        ends = np.cumsum([self.model.fixed.sum(), *(len(capture.images) for capture in captures)])
        self._captures = dict(zip(map(range, ends[:-1], ends[1:]), captures, strict=True))
        self._videos = [views for views, capture in self._captures.items() if capture.tracked]
        self._matcher = matcher
        self._settings = settings
        self._seed = settings.seed
        self._retrieval = Retrieval(self.model.keypoints.images, settings.seed)

    def run(self) -> Solution:
        self._place_views()
        stages = (
            self._review_lenses,
            self._densify,
            self._split,
            self._close_loops,
            self._merge_parts,
            self._add_strays,
            self._adjust_finally,
            self._split,
        )
        for stage in self._matcher.progress.over(stages, "Closing loops"):
            if len(self.model.placed):
                stage()
        for views, capture in self._captures.items():
            for note in lens_notes(self.model, np.array(views), capture, self._settings.lenses):
                self._matcher.progress.note(note)
        return self._solution()

    def _solution(self) -> Solution:
        """The parts that have enough points."""
        model = self.model
        settings = self._settings
        linked_parts = np.sort(model.parts[model.keypoints.views_of(model.links)], axis=1)
        images = {image.name: image for image in model.keypoints.images}
        parts = []
        reasons = []
        for part in np.unique(model.parts[model.placed]):
            reconstruction, corrected = reconstruction_of(model, model.views_in(part), settings.structure)
            if len(reconstruction.points) >= settings.structure.min_points:
                overlaps = (linked_parts == (0, part)).all(axis=1).sum() >= settings.parts.overlap_matches
                parts.append(reconstruction)
                reasons.append(NOT_RIGID if overlaps else NO_OVERLAP)
                images |= {image.name: image for image in corrected}
        return Solution(parts, list(images.values()), reasons, self.loops)

    def _place_views(self) -> None:
        """Match and place each recording on its own: photos by COLMAP, and a video along its tracks."""
        model = self.model
        matching = self._settings.matching
        links = []
        photos = {}
        for views, capture in self._captures.items():
            if capture.tracked:
                matches = self._match(sequential_pairs(views, model.keypoints.tracked, matching))
                links.append(model.keypoints.tracker_links(views, matching))
            else:
                matches = self._match(retrieved_pairs(views, self._retrieval, matching))
                photos[views] = matches
            links.append(self._verified(matches))
        model.link(np.vstack(links))
        self._bridge()
        for views, matches in photos.items():
            self._place_photos(views, matches)
        mapper = IncrementalMapper(model, self._settings.video, self._seed)
        for views in self._videos:
            placing = mapper.reconstruct(np.array(views))
            list(self._matcher.progress.over(placing, "Placing views", len(views)))

    def _bridge(self) -> None:
        """Match learned features round the joints of a walk that few tracks span, as in a sudden turn."""
        model = self.model
        settings = self._settings.parts.joints
        pairs: Pairs = {
            pair: None for views in self._captures for pair in bridging_pairs(model, views, settings)
        }
        if pairs and model.keypoints.has(Kind.LEARNED):
            model.link(self._verified(self._match(pairs, Kind.LEARNED), Kind.LEARNED))

    def _review_lenses(self) -> None:
        """Test that each video keeps one lens, and that each calibration holds."""
        model = self.model
        settings = self._settings
        zooming = IncrementalMapper(
            model, settings.video.model_copy(update={"lens_per_view": True}), self._seed
        )
        for views in map(np.array, self._videos):
            model.adjust(np.intersect1d(views, model.placed), 4, True, settings.lenses.tracks_per_view)
            review_zoom(model, views, partial(zooming.reconstruct, views), settings.lenses)
        model.link()
        for views in map(np.array, self._captures):
            review_calibration(model, views, settings.lenses)

    def _place_photos(self, views: range, matches: Matches) -> None:
        from map_builder.posing.photos.colmap import place_photos  # COLMAP is slow to import.

        settings = self._settings
        counts = np.array([len(self.model.keypoints.images[view].features) for view in views])
        if (counts >= settings.structure.min_points).sum() >= MIN_PART_VIEWS:
            place_photos(self.model, views, matches, settings.photos, self._seed, self._matcher)
            check_photos(self.model, views, settings.video, settings.parts.joints, self._seed)

    def _densify(self) -> None:
        """Match the features of overlapping views along epipolar lines, for the map's points."""
        model = self.model
        structure = self._settings.structure
        model.adjust(model.placed, 10, free_lenses=True, max_tracks=structure.coarse_tracks_per_view)
        if cut_at_joints(model, list(self._captures), self._settings.parts.joints):
            model.link()
        self._link_guided(guided_pairs(model, self._settings.matching))
        model.adjust(model.placed, 8, free_lenses=True, max_tracks=structure.fine_tracks_per_view)

    def _split(self) -> None:
        """Separate the views that are not rigidly tied."""
        errors = PoseErrors.of(self.model, self._seed)
        if split_parts(self.model, errors, self._videos, self._settings.parts.split):
            self.model.link()

    def _close_loops(self) -> None:
        """Match views of one part that show the same place, and fuse those that drift can explain."""
        candidates = loop_candidates(self.model, self._retrieval, self._settings.parts)
        self.loops.close(self.model, candidates, self._fuse, self._settings.parts, self._seed)

    def _merge_parts(self) -> None:
        """Merge by SIFT. Recordings that stay apart are tried by learned features, as for night and day."""
        model = self.model
        merged = self._merge_by(Kind.CLASSICAL, self._retrieval)
        if self._has_recordings_apart() and model.keypoints.has(Kind.LEARNED):
            views = range(len(model.parts))
            pairs = sequential_pairs(views, model.keypoints.tracked, self._settings.matching)
            model.link(self._verified(self._match(pairs, Kind.LEARNED), Kind.LEARNED))
            retrieval = Retrieval(model.keypoints.images_of(Kind.LEARNED), self._seed)
            merged |= self._merge_by(Kind.LEARNED, retrieval)
        if merged:
            self._close_loops()

    def _merge_by(self, kind: Kind, retrieval: Retrieval) -> bool:
        """Merge parts until no more match. True if any did."""
        model = self.model
        settings = self._settings.parts
        merged = False
        while True:
            matches = match_places(model, merge_candidates(model, retrieval, settings), kind, self._seed)
            if not (used := merge_parts(model, matches, kind, self._videos, settings.merge)):
                return merged
            self._fuse(model, used)
            merged = True

    def _has_recordings_apart(self) -> bool:
        """Whether one of several recordings has a part to itself. An existing map counts as a recording."""
        recordings = [*map(np.array, self._captures), self.model.fixed]
        parts = [own for views in recordings if (own := set(self.model.parts[views]) - {UNPLACED})]
        return len(parts) > 1 and 1 in Counter(part for own in parts for part in own).values()

    def _add_strays(self) -> None:
        """Register unplaced photos against similar placed views.

        A video's views are tried only if none is placed, since the others were tried along its tracks.
        """
        model = self.model
        placed = model.parts != UNPLACED
        count = self._settings.parts.stray_retrieved_views
        pairs = [
            (view, other)
            for views, capture in self._captures.items()
            if not (capture.tracked and placed[views].any())
            for view in views
            if not placed[view]
            for other in self._retrieval.most_similar(view, placed, count)
        ]
        if not pairs:
            return
        model.link(self._verified(self._match(dict.fromkeys(pairs))))
        for part in np.unique(model.parts[placed]).tolist():
            model.triangulate(model.tracks_of(model.views_in(part)), part)
            list(IncrementalMapper(model, self._settings.video, self._seed).grow(part))
        self._link_guided(pairs)

    def _adjust_finally(self) -> None:
        tracks = self._settings.structure.final_tracks_per_view
        self.model.adjust(self.model.placed, 8, free_lenses=True, max_tracks=tracks)

    def _fuse(self, model: Model, matches: Sequence[PlaceMatch]) -> None:
        """Spread the matches' error over a pose graph, join their tracks, and adjust everything."""
        tracks = self._settings.structure.fine_tracks_per_view
        close_loops(model, matches)
        model.link(np.vstack([match.links for match in matches]))
        model.adjust(model.placed, 4, free_lenses=True, max_tracks=tracks, with_outliers=True)
        model.link(guided_links(model, [match.pair for match in matches], self._settings.matching))
        model.adjust(model.placed, 4, free_lenses=True, max_tracks=tracks)

    def _match(self, pairs: Pairs, kind: Kind = Kind.CLASSICAL) -> Matches:
        return self._matcher.match(self.model.keypoints.images_of(kind), pairs)

    def _verified(self, matches: Matches, kind: Kind = Kind.CLASSICAL) -> Ints:
        return verified_links(self.model.keypoints, matches, kind, self._settings.matching)

    def _link_guided(self, pairs: Sequence[Pair]) -> None:
        self.model.link(guided_links(self.model, pairs, self._settings.matching))
