"""Searching a map's cells with one image's features, and collecting the pose hypotheses that they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from loc_server.search.estimation.hypotheses import HypothesisGenerator
from loc_server.search.estimation.verification import Hypothesis, Verdict, verify
from loc_server.search.extraction import QueryFeatures
from loc_server.search.matching.matches import Matches
from loc_server.search.query import Query
from loc_server.search.retrieval.atlas import Atlas, SliceKey
from loc_server.search.retrieval.plan import PosePrior, slices_by_prior, slices_by_retrieval
from slam_core.estimation.resection import Resection
from slam_core.geometry.transforms import Rigid


class CellSearch:
    """Chooses the cells to search, and keeps one hypothesis for each place that the image may show.

    Each call brings the features of another strategy, whose evidence adds to that of the earlier ones.
    """

    def __init__(self, query: Query, atlas: Atlas, generator: HypothesisGenerator) -> None:
        self._query = query
        self._atlas = atlas
        self._settings = atlas.settings
        self._generator = generator
        self._prior = PosePrior.of(query.prior, query.expected, atlas.frame)
        self._prior_slices = slices_by_prior(atlas, self._prior)
        self._hypotheses: list[Hypothesis] = []
        self._searched: set[tuple[QueryFeatures, SliceKey]] = set()

    def search(self, features: QueryFeatures) -> Verdict:
        """Search for poses and for their rivals, and judge them together with those of earlier calls."""
        self._search_for_poses(features)
        self._search_for_rivals(features)
        return self.verdict()

    def _search_for_poses(self, features: QueryFeatures) -> None:
        """Search round the session's pose, then the prior's cells, then those that retrieval suggests."""
        self._generator.examiner.note(features)
        if len(features.features) < self._settings.min_inliers or self._search_near_expected(features):
            return
        for key in self._unsearched(features, self._prior_slices):
            if self._search_slice(features, key, self._prior):
                return
        if len(self._atlas.cells) > 1:
            self._search_retrieved(features, self._settings.retrieved_views, self._settings.retrieved_cells)
        if neighbour := self._query.neighbour:
            self._add(self._generator.beside(features, self._cell_at(neighbour), neighbour))

    def _search_for_rivals(self, features: QueryFeatures) -> None:
        """Look for the true place, in case the best pose is at a copy: in its outliers, and in more cells."""
        verdict = self.verdict()
        if not (best := verdict.best) or verdict.doubt.chance > 0:
            return
        if self.is_partial(best) or not self._query.expected:  # A session's own pose chooses among twins.
            self._add(self._generator.rival(features, best))
        if verdict.fix and self.is_partial(best) and not self._is_in_prior_cell(best):
            self._search_retrieved(features, self._settings.rivals.views, self._settings.rival_cells)

    def search_with_lighterglue(self, features: QueryFeatures, beside: Resection | None) -> Verdict:
        """Find more matches `beside` a nearby frame's pose, or else at a promising pose of this image.

        They cannot help at a look-alike, nor where SIFT does better than XFeat, as from another viewpoint.
        """
        settings = self._settings
        verdict = self.verdict()
        rough = beside
        if (best := verdict.best) and verdict.doubt.chance < settings.max_promising_chance:
            is_refuted = verdict.doubt.chance < 0 and max(verdict.doubt.look_alike, verdict.doubt.rival) > 0
            if is_refuted or best.evidence.sift_support > best.evidence.support / 2:
                return verdict
            rough = beside or best.camera
        if rough and len(features.features) >= settings.min_inliers:
            self._add(self._generator.glued(features, self._cell_at(rough.pose), rough))
        return self.verdict()

    def is_partial(self, hypothesis: Hypothesis) -> bool:
        return hypothesis.evidence.is_partial(self._settings.well_explained_share)

    def verdict(self) -> Verdict:
        """Whether the hypotheses so far give a fix."""
        searched_cells = {key.cell for _, key in self._searched}
        exhaustive = len(searched_cells) == len(self._atlas.cells)
        no_hidden_rival = exhaustive or all(map(self._is_in_prior_cell, self._hypotheses))
        known = self._query.expected or self._query.recent
        outdoors = self._atlas.frame.origin is not None
        return verify(self._hypotheses, self._settings, self._query.hint, no_hidden_rival, known, outdoors)

    def unverified_matches(self) -> Matches:
        """The largest set of SIFT matches, and the matches of any kind that fit the session's own pose."""
        matches = self._generator.largest_sift_matches
        if not (self._query.expected and self._prior_slices):
            return matches
        near = self._generator.matches_near(self._prior_slices[0].cell, self._query.expected)
        return Matches.join([near, matches[~np.isin(matches.ids, near.ids)]])

    def _search_near_expected(self, features: QueryFeatures) -> bool:
        """Match round the session's own pose. True if that gives a fix."""
        expected = self._query.expected
        if not (expected and self._settings.guided and self._prior_slices):
            return False
        self._add(self._generator.near(features, self._prior_slices[0], expected, self._query.sigmas))
        return self.verdict().fix is not None

    def _search_retrieved(self, features: QueryFeatures, views: int, cells: int) -> None:
        """Search the cells of the most similar views. A fix does not end this, as any may hold a rival."""
        index = self._atlas.retrieval.index(features.learned)
        positions = index.positions[index.retrieve(features.global_descriptor, views)]
        keys = slices_by_retrieval(self._atlas, self._query.hint, positions, cells)
        for key in self._unsearched(features, keys):
            self._search_slice(features, key, replace(self._prior, position=None))
        if keys and not self.verdict().fix:
            self._add(self._generator.across_cells(features, keys[0]))

    def _search_slice(self, features: QueryFeatures, key: SliceKey, prior: PosePrior) -> bool:
        """Add the hypotheses of one slice. True if its cell's hypotheses alone would give a fix."""
        earlier = sorted(self._in_cell(key.cell), key=lambda each: -each.score)
        for found in self._generator.anywhere(features, key, prior):
            self._add(found)
            if verify([found], self._settings).fix and not self.is_partial(found):
                earlier = [each for each in earlier if each.is_elsewhere_than(found)]
                break
        # The best and its rival both get the new features' evidence, so that their scores stay comparable.
        for hypothesis in earlier[:2]:
            if hypothesis.evidence.doubt.chance < self._settings.hopeless_chance:
                self._add(self._generator.with_more_evidence(features, hypothesis))
        return verify(self._in_cell(key.cell), self._settings).fix is not None

    def _unsearched(self, features: QueryFeatures, keys: list[SliceKey]) -> Iterator[SliceKey]:
        """Yield the slices that these features have not searched, marking each. XFeat takes whole cells."""
        for key in keys:
            entry = features, SliceKey(key.cell) if features.learned else key
            if entry not in self._searched:
                self._searched.add(entry)
                yield key

    def _add(self, found: Hypothesis | None) -> None:
        """Keep a hypothesis, merged with any earlier ones at the same place."""
        if found:
            same = [each for each in self._hypotheses if not each.is_elsewhere_than(found)]
            others = [each for each in self._hypotheses if each not in same]
            self._hypotheses = [*others, found.merged_with(same)]

    def _cell_at(self, pose: Rigid) -> SliceKey:
        return SliceKey(int(self._atlas.cells_near(pose.translation, 0.0)[0]))

    def _in_cell(self, cell: int) -> list[Hypothesis]:
        return [each for each in self._hypotheses if each.key.cell == cell]

    def _is_in_prior_cell(self, hypothesis: Hypothesis) -> bool:
        return any(hypothesis.key.cell == key.cell for key in self._prior_slices)
