"""A video that zooms or changes its lens part of the way.

Under one lens a zoom passes for a step forwards, and bends the map round it. So each view's focal length is
freed for a moment. If that fits far better, the views are placed again, each with a lens that starts from its
neighbour's, and the placing that explains the tracks better stays.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from map_builder.lenses.settings import LensReviewSettings
from map_builder.structure.model import UNPLACED, Model
from slam_core.arrays import Floats, Ints, Mask
from slam_core.estimation.lenses import ZOOM, guessed_sigmas, held_sigmas

_ITERATIONS = 5
_FROM_VIEW_TO_VIEW = np.array([0.05, 2e-3, 2e-3, 1e-7, 3e-3, 3e-3])  # The sigmas of a lens's change.


def review_zoom(
    model: Model, views: Ints, place: Callable[[Ints], Iterable[int]], settings: LensReviewSettings
) -> None:
    """Give a video's stretches lenses of their own, if its tracks show that they need them.

    `place` places the views again with a lens each. It is given those to start from.
    """
    placed = np.intersect1d(views, model.placed)
    if len(placed) < 2 * settings.stretch_views:
        return
    zooms, gain = _own_zooms(model, placed, settings)
    if gain < settings.zoom_gain:
        return
    one_lens = model.state()
    cost = model.cost(views)
    model.parts[views] = UNPLACED
    model.triangulate(model.tracks_of(views))
    _set_lenses(model, views, np.arange(len(views)), np.zeros((len(views), 6)), _FROM_VIEW_TO_VIEW)
    list(place(placed[_is_steady(zooms, settings)]))
    placed = np.intersect1d(views, model.placed)
    if len(placed):
        model.adjust(placed, 2 * _ITERATIONS, free_lenses=True, max_tracks=settings.tracks_per_view)
        _share_lenses(model, views, placed, settings)
        zooms = median_filter(model.lenses.parameters[model.lens_of[placed], ZOOM], 3)
        if np.ptp(zooms) > settings.min_zoom and model.cost(views) < cost:
            return
    model.restore(one_lens)


def stretches_of(zooms: Floats, settings: LensReviewSettings) -> Ints:
    """Number the runs of views whose log focal lengths stay near their run's median."""
    numbers = np.zeros(len(zooms), int)
    first = 0
    for row in range(1, len(zooms)):
        if abs(zooms[row] - np.median(zooms[first:row])) > settings.same_zoom:
            first = row
            numbers[row:] += 1
    return numbers


def _own_zooms(model: Model, views: Ints, settings: LensReviewSettings) -> tuple[Floats, float]:
    """Each view's log focal length if free, and the largest share of a stretch's cost that it saves."""
    before = model.lenses, model.lens_of
    only_zoom = np.where(np.arange(6) == ZOOM, guessed_sigmas(), held_sigmas())
    _set_lenses(model, views, np.arange(len(views)), model.lenses.parameters[model.lens_of[views]], only_zoom)
    tracks, bundle = model.bundle(views, True, settings.tracks_per_view, with_outliers=True)
    model.lenses, model.lens_of = before
    shared = replace(model.estimate(tracks), lenses=bundle.lenses.parameters)
    own = bundle.solve(shared, _ITERATIONS)
    window = 2 * settings.stretch_views - 1
    costs = [uniform_filter1d(bundle.view_costs(x)[views], window) + 1 for x in (own, shared)]
    return own.lenses[bundle.lens_of[views], ZOOM], float(1 - np.min(costs[0] / costs[1]))


def _is_steady(zooms: Floats, settings: LensReviewSettings) -> Mask:
    """Marks the views round which the focal length hardly changes."""
    window = 2 * settings.stretch_views - 1
    return np.asarray(maximum_filter1d(zooms, window) - minimum_filter1d(zooms, window) < settings.same_zoom)


def _share_lenses(model: Model, views: Ints, placed: Ints, settings: LensReviewSettings) -> None:
    """One lens for each stretch of steady zoom. A view that is not placed joins the stretch before it."""
    lenses = model.lenses.parameters[model.lens_of[placed]]
    stretches = stretches_of(lenses[:, ZOOM], settings)
    medians = np.array([np.median(lenses[stretches == each], axis=0) for each in np.unique(stretches)])
    of_views = stretches[np.maximum(np.searchsorted(placed, views, "right") - 1, 0)]
    _set_lenses(model, views, of_views, medians, guessed_sigmas())
    model.adjust(placed, 2 * _ITERATIONS, True, settings.tracks_per_view, with_outliers=True)


def _set_lenses(model: Model, views: Ints, numbers: Ints, parameters: Floats, sigmas: Floats) -> None:
    """Add lenses, whose priors lie at their `parameters`, and give each view the one of its number."""
    old = model.lenses
    model.lens_of = model.lens_of.copy()
    model.lens_of[views] = len(old.priors) + numbers
    model.lenses = replace(
        old,
        parameters=np.vstack([old.parameters, parameters]),
        priors=np.vstack([old.priors, parameters]),
        prior_sigmas=np.vstack([old.prior_sigmas, np.broadcast_to(sigmas, parameters.shape)]),
    )
