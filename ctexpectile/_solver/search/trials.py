"""A local search for one threshold, under a sum of losses that has no bounds."""

import numpy as np
from scipy.optimize import minimize_scalar

from ctexpectile._solver.profile_loss import BendProfile, Point
from ctexpectile._solver.sample import between
from ctexpectile._typing import Array

# Positions that are tried first, by rank in x. More see narrower minima, at a fit each.
_N_POSITIONS = 30
# Brent's method finds the minimum to this share of the way between its neighbours.
_PRECISION = 1e-3


def search_by_trials(
    profile: BendProfile[Point],
    others: Array,
    low: float,
    high: float,
    incumbent: Point | None,
) -> Point:
    """Try one threshold across its range, and refine the best by Brent's method."""
    index = int(others.searchsorted(low))
    values = np.concatenate([[low], between(profile.x, low, high), [high]])
    positions = np.unique(np.quantile(values, np.linspace(0, 1, _N_POSITIONS)))
    best = latest = incumbent

    def loss_at(position: float) -> float:
        nonlocal best, latest
        latest = profile.solve(np.insert(others, index, position), latest)
        best = latest if latest.beats(best) else best
        return latest.loss

    least = int(np.argmin([loss_at(position) for position in positions]))
    left, right = positions.take([least - 1, least + 1], mode="clip")
    minimize_scalar(
        lambda share: loss_at(left + share * (right - left)),
        bounds=(0, 1),
        options={"xatol": _PRECISION},
    )
    assert best is not None
    return best
