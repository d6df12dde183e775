"""A test of what was presumed of the curve: fixed slopes, bounds, and a point.

The model is fitted again without them. The drop in the loss is scaled as for BIC (see
``selection.py``), and compared with a chi-square with a degree of freedom for each
restriction that binds. A score test would miss a wrong shape that has moved the
threshold far from its true position.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ctexpectile._inference.selection import likelihood_ratios
from ctexpectile._model.shape import Shape
from ctexpectile._result import Result, once, refitted
from ctexpectile._solver.feasible import FeasibleSet

# A right shape is refuted about this often. A larger value finds more wrong ones.
SIGNIFICANCE = 0.003
# The free fit is sought to this share of its loss, over the number of rows. That moves
# the chi-square by about as much, and ends the search sooner.
_TOLERANCE = 0.01


class Refutation(NamedTuple):
    level: int
    free: Result  # the fit without the shape


@once
def refutations(result: Result) -> list[Refutation]:
    """Return each level at which the data clearly contradict the shape."""
    sample, count = result.rows(), result.layout.n_thresholds
    unknown = Shape(jumps=result.layout.shape.jumps)
    if result.layout.shape == unknown or result.perfect_levels.all():
        return []
    if not result.layout.shape.is_sharp:  # A bent cable has a check of its own.
        return []
    region = result.search_range
    if result.layout.free_thresholds:
        room = region.without_grid().within(sample, unknown)
        if room is None or not FeasibleSet(room, unknown, sample).has_room(count):
            return []
        region = room.strict()
    tol = max(result.settings.tol, _TOLERANCE / sample.n_observations)
    settings = replace(result.settings, tol=tol, non_crossing=False, percentiles=None)
    plain = replace(result, settings=settings, region=region)
    free = refitted(replace(plain, layout=replace(result.layout, shape=unknown)))
    if sample.n_observations <= free.layout.n_coordinates:
        return []
    if not _refuted_levels(result, free):
        return []
    # The blame may lie with a grid, or with what ties this fit to other curves.
    if result.layout.free_thresholds:
        plain = replace(plain, region=result.search_range.without_grid())
    return [Refutation(k, free) for k in _refuted_levels(refitted(plain), free)]


def _refuted_levels(shaped: Result, free: Result) -> list[int]:
    layout = shaped.layout
    slopes = layout.split(shaped.solution.coef).slopes
    is_binding = (slopes[..., None] == layout.segments.bounds).any(axis=-1)
    n_restrictions = is_binding[:, free.layout.segments.free].sum(axis=1)
    n_restrictions += len(layout.shape.pivots)
    ratios = likelihood_ratios(shaped, free).clip(0.0)
    pvalues = chdtrc(np.maximum(n_restrictions, 1), ratios)
    return np.flatnonzero(pvalues < SIGNIFICANCE / shaped.n_levels).tolist()
