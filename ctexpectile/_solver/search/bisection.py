"""Branch and bound for one threshold under any convex loss, one cell at a time.

Each cell's bound is a fit of its own (see ``convex.py``). A cell whose bound is below
the best loss is split at its middle row, and one with no row inside is solved.
"""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.convex import Cell, ConvexProblem
from ctexpectile._solver.problem import TIE, Fit
from ctexpectile._solver.sample import between
from ctexpectile._solver.search.partition import SOLVES_PER_ITERATION
from ctexpectile._typing import Array

# A cell beside the best fit is split untried if its width, over its distance from that
# fit, is this share of the least ratio at which a bound has failed, or more. Whether a
# bound closes a cell depends mostly on that ratio.
_NEARLY = 0.8
# A bound that fails at a lower ratio than this may have other causes.
_LEAST_RATIO = 3.0


class Bisected(NamedTuple):
    fit: Fit
    lowest: float  # no threshold in the range has a lower loss
    finished: bool


def bisect(
    problem: ConvexProblem,
    others: Array,
    low: float,
    high: float,
    best: Fit,
    tol: float,
    ceiling: float = np.inf,
) -> Bisected:
    """Search one threshold's range by bisection for a fit that beats ``best``.

    If there is none, return ``best``. Of two that tie, the one to the left wins.

    With a finite ``ceiling``, return the first that is below it, and take ``best`` only
    as a warm start.
    """
    index = int(others.searchsorted(low))
    cells = [(0.0, Cell(low, high, direction)) for direction in (-1, 1) if low < high]
    lowest, converged, start = np.inf, best.converged, problem.start_at(best)
    failed_ratio = np.inf
    for _ in range(2 * SOLVES_PER_ITERATION * problem.max_iter):
        if not cells or problem.is_perfect(best):
            return Bisected(best, min(lowest, best.loss), converged)
        estimate, cell = heappop(cells)
        # A cell to the left of the best stays open for a tie.
        slack = -TIE if cell.low < best.thresholds[index] else tol
        target = ceiling if ceiling < np.inf else best.loss * (1 - slack)
        inside = between(problem.sample.x, cell.low, cell.high)
        distance = max(
            cell.low - best.thresholds[index], best.thresholds[index] - cell.high
        )
        ratio = (cell.high - cell.low) / distance if distance > 0 else np.inf
        if problem.slope_changes(best)[0, index] * cell.direction <= 0:
            ratio = 0.0
        if not inside.size or ratio < _NEARLY * failed_ratio:
            bound = problem.bound(
                others, cell, start, target if inside.size else np.nan
            )
            estimate = bound.loss
            if bound.converged and estimate >= target:
                lowest = min(lowest, estimate)
                continue
            if inside.size and ratio > _LEAST_RATIO:
                failed_ratio = min(failed_ratio, ratio)
        if inside.size:
            middle = float(inside[inside.size // 2])
            heappush(cells, (estimate, cell._replace(high=middle)))
            heappush(cells, (estimate, cell._replace(low=middle)))
            continue
        fit = problem.solve(np.insert(others, index, bound.position), best)
        converged &= bound.converged and fit.converged
        if fit.loss < ceiling < np.inf:
            return Bisected(fit, 0.0, converged)
        is_left = bound.position < best.thresholds[index] and ceiling == np.inf
        if fit.beats(best) or (is_left and not best.beats(fit)):
            best, start = fit, problem.start_at(fit)
    return Bisected(best, 0.0, False)
