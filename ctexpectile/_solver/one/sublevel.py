"""The set of positions at which one threshold's profile loss is below a cutoff."""

import numpy as np

from ctexpectile._solver.crossing import find_crossing
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.search.partition import (
    Bounds,
    first_knots,
    middle_of_first_run,
)
from ctexpectile._typing import Array

# An end is found to this share of the distance from the least loss to the cutoff.
_PRECISION = 1e-7
# A hump is sought in no gap that is a smaller share of the range than this.
_FINEST = 1e-7


def sublevel_set(
    problem: Problem, fit: Fit, index: int, low: float, high: float, cutoff: float
) -> tuple[Array, bool]:
    """Return the set's disjoint pieces, and whether all of it was decided.

    ``fit`` has a loss that is below the cutoff, and its other thresholds stay. Lower
    bounds rule positions out and upper bounds rule them in, so only a few near
    each end are solved. What the cap on the work leaves undecided is included.
    """
    knots = np.union1d(first_knots(problem, low, high), fit.thresholds[index])
    bounds = Bounds(problem, np.delete(fit.thresholds, index), knots, two_sided=True)
    bounds.latest = fit
    bounds.record(fit)
    while True:
        bounds.tighten(bounds.latest)
        finished = not _decide_something(bounds, cutoff)
        if finished or bounds.is_exhausted:
            break
    inside = (bounds.knot_lower <= cutoff) | (bounds.knot_upper <= cutoff)
    changes = np.diff(inside.astype(int), prepend=0, append=0)
    firsts, lasts = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0) - 1
    tolerance = _PRECISION * (cutoff - fit.loss)
    pieces = [
        (
            _end(bounds, first, first - 1, cutoff, tolerance),
            _end(bounds, last, last + 1, cutoff, tolerance),
        )
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)
    ]
    return np.array(pieces), finished


def _decide_something(bounds: Bounds, cutoff: float) -> bool:
    """Do one piece of work on what is undecided, and say whether there was any."""
    inside = bounds.knot_upper <= cutoff
    open_knots = (bounds.knot_lower <= cutoff) & ~inside
    open_cells = (bounds.cell_lower <= cutoff) & (bounds.cell_upper > cutoff)
    wide = open_cells & bounds.is_wide
    if wide.any() and (bounds.is_cheap_to_split(wide) or not open_knots.any()):
        bounds.split(wide)
        return True
    if open_knots.any():
        bounds.solve_at(bounds.knots[middle_of_first_run(open_knots.nonzero()[0])])
        return True
    # A gap with one end on each side of the cutoff crosses it exactly once. Any
    # other gap may hide a dip or a hump.
    cells = (open_cells & (inside[:-1] == inside[1:])).nonzero()[0]
    if cells.size == 0:
        return False
    cell = cells[0]
    low, high = bounds.knots[cell : cell + 2]
    middle = low / 2 + high / 2
    if not inside[cell]:
        dip = bounds.solve_gap(cell, middle - low)
        if dip is not None and dip.loss <= cutoff:
            bounds.add_knots(dip.thresholds[bounds.position, None])
    elif low < middle < high and high - low > _FINEST * np.ptp(bounds.knots):
        bounds.solve_at(middle)
        bounds.add_knots(np.array([middle]))
    else:
        bounds.cell_upper[cell] = cutoff
    return True


def _end(
    bounds: Bounds, inner: int, outer: int, cutoff: float, tolerance: float
) -> float:
    """Return where the profile meets the cutoff between two neighbouring knots."""
    start = float(bounds.knots[inner])
    if not 0 <= outer < bounds.knots.size:
        return start
    stop = float(bounds.knots[outer])

    def excess(threshold: float) -> float:
        if threshold not in bounds.losses:
            bounds.solve_at(threshold)
        difference = bounds.losses[threshold] - cutoff
        return 0.0 if abs(difference) <= tolerance else difference

    if excess(start) >= 0:
        return start
    if excess(stop) <= 0:
        return stop
    return find_crossing(excess, start, stop, 1e-10)
