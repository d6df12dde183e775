"""The set of positions at which one threshold's profile loss is below a cutoff."""

import numpy as np
from scipy.optimize import brentq

from ctexpectile._solver.problem import NO_THRESHOLDS, Fit, Problem
from ctexpectile._solver.profile import Profile, first_knots
from ctexpectile._typing import Array

# An end is found to this share of the distance from the least loss to the cutoff.
_PRECISION = 1e-7


def sublevel_set(
    problem: Problem, fit: Fit, low: float, high: float, cutoff: float
) -> tuple[Array, bool]:
    """Return the set's disjoint pieces, and whether all of it was decided.

    ``fit`` has the one threshold, and a loss that is below the cutoff. Lower
    bounds rule positions out and upper bounds rule them in, so only a few near
    each end are solved. What the cap on the work leaves undecided is included.
    """
    knots = np.union1d(first_knots(problem, low, high), fit.thresholds)
    profile = Profile(problem, NO_THRESHOLDS, knots, two_sided=True)
    profile.latest = fit
    profile.record(fit)
    while True:
        profile.tighten(profile.latest)
        finished = not _decide_something(profile, cutoff)
        if finished or profile.is_exhausted:
            break
    inside = (profile.knot_lower <= cutoff) | (profile.knot_upper <= cutoff)
    changes = np.diff(inside.astype(int), prepend=0, append=0)
    firsts, lasts = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0) - 1
    tolerance = _PRECISION * (cutoff - fit.loss)
    pieces = [
        (
            _crossing(profile, first, first - 1, cutoff, tolerance),
            _crossing(profile, last, last + 1, cutoff, tolerance),
        )
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)
    ]
    return np.array(pieces), finished


def _decide_something(profile: Profile, cutoff: float) -> bool:
    """Do one piece of work on what is undecided, and say whether there was any."""
    inside = profile.knot_upper <= cutoff
    open_knots = (profile.knot_lower <= cutoff) & ~inside
    open_cells = (profile.cell_lower <= cutoff) & (profile.cell_upper > cutoff)
    wide = open_cells & profile.is_wide
    if wide.any() and (profile.is_cheap_to_split(wide) or not open_knots.any()):
        profile.split(wide)
        return True
    if open_knots.any():
        positions = open_knots.nonzero()[0]
        run = np.count_nonzero(positions - positions[0] == np.arange(positions.size))
        profile.solve_at(profile.knots[positions[run // 2]])
        return True
    # A gap with one end on each side of the cutoff crosses it exactly once. Any
    # other gap may hide a dip or a hump.
    cells = (open_cells & (inside[:-1] == inside[1:])).nonzero()[0]
    if cells.size == 0:
        return False
    cell = cells[0]
    low, high = profile.knots[cell : cell + 2]
    middle = low / 2 + high / 2
    if not inside[cell]:
        dip = profile.solve_gap(cell, middle - low)
        if dip is not None and dip.loss <= cutoff:
            profile.add_knots(dip.thresholds)
    elif low < middle < high:
        profile.solve_at(middle)
        profile.add_knots(np.array([middle]))
    else:
        profile.cell_upper[cell] = cutoff
    return True


def _crossing(
    profile: Profile, inner: int, outer: int, cutoff: float, tolerance: float
) -> float:
    """Return where the profile meets the cutoff between two neighbouring knots."""
    start = float(profile.knots[inner])
    if not 0 <= outer < profile.knots.size:
        return start
    stop = float(profile.knots[outer])

    def excess(share: float) -> float:
        threshold = stop if share == 1 else start + share * (stop - start)
        if threshold not in profile.losses:
            profile.solve_at(threshold)
        difference = profile.losses[threshold] - cutoff
        return 0.0 if abs(difference) <= tolerance else difference

    if excess(0.0) >= 0:
        return start
    if excess(1.0) <= 0:
        return stop
    return start + brentq(excess, 0.0, 1.0, xtol=1e-10) * (stop - start)
