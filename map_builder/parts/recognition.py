"""Place recognition: pairs of views that show one place, and the similarity between them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from map_builder.matching.keypoints import Kind
from map_builder.matching.pairing import Pair
from map_builder.matching.retrieval import Retrieval
from map_builder.parts.settings import PartSettings
from map_builder.structure.model import UNPLACED, Model
from slam_core.arrays import Floats, Ints
from slam_core.estimation.absolute_pose import Correspondences
from slam_core.estimation.loops import LoopLimits, verify_loop
from slam_core.geometry.rays import rays_to
from slam_core.geometry.transforms import Similarity
from slam_core.runtime.workers import THREADS

_LIMITS = LoopLimits(threshold=0.008, min_inliers=15, max_orientation_sigma_deg=1.0)
"""The threshold is wide, as the two ends of a loop may have been seen through different lenses."""
_MATCHED = 1200  # At most this many features of a view are matched, the largest first.


@dataclass(frozen=True, eq=False)
class PlaceMatch:
    first: int
    second: int
    first_from_second: Similarity
    """Between the two cameras' frames, each in the units of its own part."""
    depth: float
    """Of the matched points from the first view."""
    links: Ints
    share: float
    """The share that matched, of the points that project into both views under this similarity."""

    @property
    def pair(self) -> Pair:
        return self.first, self.second

    def implied(self, model: Model) -> Similarity:
        """The change of world frame that would move the second view to where this match puts it."""
        first, second = (Similarity(1.0, model.rotations[v], model.centres[v]) for v in self.pair)
        return first @ self.first_from_second @ second.inverse()


def loop_candidates(model: Model, retrieval: Retrieval, settings: PartSettings) -> list[Pair]:
    """Pairs of similar views of one part that share next to no points, and are not close in time."""
    first, second, shared = model.covisible_pairs()
    covisible = shared >= settings.covisible_points
    pairs = set()
    for view in model.placed[~model.fixed[model.placed]].tolist():
        apart = model.parts == model.parts[view]
        apart[second[covisible & (first == view)]] = False
        apart[max(view - settings.loop_gap_views, 0) : view + settings.loop_gap_views + 1] = False
        others = retrieval.most_similar(view, apart, settings.retrieved_views)
        pairs |= {(min(view, other), max(view, other)) for other in others}
    return sorted(pairs)


def merge_candidates(model: Model, retrieval: Retrieval, settings: PartSettings) -> list[Pair]:
    """Pairs of views of two parts that are similar or close in time. The lower-numbered part's is first."""
    parts = model.parts
    placed = model.placed.tolist()
    pairs = set()
    for row, view in enumerate(placed):
        if not model.fixed[view]:
            elsewhere = (parts != parts[view]) & (parts != UNPLACED)
            following = [other for other in placed[row + 1 :][: settings.following_views] if elsewhere[other]]
            for other in retrieval.most_similar(view, elsewhere, settings.retrieved_views) + following:
                pairs.add((view, other) if parts[view] < parts[other] else (other, view))
    return sorted(pairs)


def match_places(model: Model, pairs: Iterable[Pair], kind: Kind, seed: int) -> list[PlaceMatch]:
    """Match the features that have points in both views, and keep the pairs that one similarity explains."""
    known = model.with_depth

    def points_of(view: int) -> tuple[Ints, Floats]:
        """Rows of a view's observations that are of this kind, and their points in its camera."""
        rows = model.rows_of(view)
        rows = rows[known[rows] & (model.keypoints.kinds_of(model.seen.keypoints[rows]) == kind)]
        rows = rows[np.argsort(-model.seen.sigmas[rows], kind="stable")[:_MATCHED]]
        return rows, model.pose(view).inverse().apply(model.positions(model.tracks[rows]))

    def match(pair: Pair) -> PlaceMatch | None:
        (first_rows, first_points), (second_rows, second_points) = map(points_of, pair)
        keypoints = model.seen.keypoints[first_rows], model.seen.keypoints[second_rows]
        here, there = model.keypoints.match(pair, kind, keypoints).T
        seen = model.seen[second_rows[there]]
        matches = Correspondences(model.ideal_rays(seen), 2 * seen.sigmas, first_points[here])
        if (loop := verify_loop(matches, _LIMITS, seed, second_points[there, 2])) is None:
            return None
        here, there, pose = here[loop.inliers], there[loop.inliers], loop.old_from_camera
        similarity = Similarity(loop.scale, pose.rotation, pose.translation)
        in_both = min(
            _visible(model, pair[1], pose.inverse().apply(first_points)),
            _visible(model, pair[0], similarity.apply(second_points)),
        )
        links = np.column_stack([keypoints[0][here], keypoints[1][there]])
        depth = float(np.median(np.linalg.norm(first_points[here], axis=1)))
        return PlaceMatch(*pair, similarity, depth, links, len(links) / max(in_both, len(links)))

    return list(filter(None, THREADS.map(match, pairs)))


def _visible(model: Model, view: int, points_in_camera: Floats) -> int:
    camera = model.keypoints.images[view].camera
    return int(camera.contains(camera.pixels(rays_to(points_in_camera))).sum())
