"""The places at which each threshold is tried, for the envelope of other intervals.

Each list starts with the threshold's estimate.
"""

import numpy as np

from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.sample import Sample, between, distinct
from ctexpectile._typing import Array

# Candidates for each threshold. More bring the envelope nearer its limit, which these
# reach to about 2% of its width with one threshold. The work grows with their square
# for several.
_N_PLACES = 24
# The same for three or more thresholds, where each pair of neighbours adds to the work.
_N_PLACES_AMONG_MANY = 16
# Candidates on each side beyond a confidence set. They serve small p-values alone. More
# would make those finer, and every summary slower.
_N_BEYOND = 6


def within(sample: Sample, pieces: list[Array], thresholds: Array) -> list[Array]:
    """Return each threshold's candidates in the pieces of its confidence set.

    They have Chebyshev spacing, which is densest at a piece's ends, where the range of
    a quantity closes like an ellipse. The profile has a kink at each value of x, so
    those are added if they are few.
    """
    n_places = _N_PLACES if thresholds.size <= 2 else _N_PLACES_AMONG_MANY
    places = []
    for own, estimate in zip(pieces, thresholds, strict=True):
        widths = own[:, 1] - own[:, 0]
        shares = widths / max(widths.sum(), np.finfo(float).tiny)
        candidates = [own.ravel()]
        for (low, high), share in zip(own, shares, strict=True):
            angles = np.linspace(0, np.pi, 3 + round(n_places * share))[1:-1]
            candidates.append(low + (high - low) * (1 - np.cos(angles)) / 2)
        kinks = distinct(between(sample.x, own[0, 0], own[-1, 1]))
        if kinks.size <= n_places:
            candidates.append(kinks)
        places.append(_listed(estimate, candidates))
    return places


def beyond(
    feasible: FeasibleSet, pieces: list[Array], thresholds: Array
) -> list[Array]:
    """Return candidates from each set's ends out to those of the feasible range.

    Their distances from the set grow geometrically, from an eighth of its width.
    """
    places = [np.array([estimate]) for estimate in thresholds]
    for index in feasible.region.estimated(thresholds.size):
        hull = pieces[index][[0, -1], [0, 1]]
        rooms = feasible.feasible_range(thresholds.size, index) - hull
        candidates = [hull]
        for end, room in zip(hull[rooms != 0], rooms[rooms != 0], strict=True):
            first = np.clip(np.ptp(hull) / 8 / abs(room), 1e-6, 1 / _N_BEYOND)
            candidates.append(end + room * first ** np.linspace(1, 0, _N_BEYOND))
        places[index] = _listed(thresholds[index], candidates)
    return places


def around(candidates: Array, admitted: Array) -> Array:
    """Return one piece that reaches the next candidate past those that are admitted."""
    low, high = admitted.min(initial=candidates[0]), admitted.max(initial=candidates[0])
    below, above = candidates[candidates < low], candidates[candidates > high]
    return np.array([[max(below, default=low), min(above, default=high)]])


def _listed(estimate: float, candidates: list[Array]) -> Array:
    places = np.unique(np.concatenate(candidates))
    return np.append(estimate, places[places != estimate])
