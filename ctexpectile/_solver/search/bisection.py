"""Branch and bound for one threshold under any convex loss, one cell at a time.

Each cell's bound is a fit of its own (see ``convex.py``). A cell whose bound is below
the best loss is split at its middle row, and one with no row inside is solved.
"""

from heapq import heappop, heappush
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.bounds.scan import Scan
from ctexpectile._solver.convex import Cell, ConvexProblem
from ctexpectile._solver.problem import TIE, Fit, first_least
from ctexpectile._solver.profile_loss import OneSample
from ctexpectile._solver.sample import between
from ctexpectile._solver.search.partition import SOLVES_PER_ITERATION, first_knots
from ctexpectile._typing import Array

# Rounds of the guess. Each costs a fit and a scan, and a better guess saves many
# bounds.
_N_GUESSES = 3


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
    lowest, converged = np.inf, best.converged
    for _ in range(2 * SOLVES_PER_ITERATION * problem.max_iter):
        if not cells or problem.is_perfect(best):
            return Bisected(best, min(lowest, best.loss), converged)
        estimate, cell = heappop(cells)
        # A cell to the left of the best stays open for a tie.
        slack = -TIE if cell.low < best.thresholds[index] else tol
        target = ceiling if ceiling < np.inf else best.loss * (1 - slack)
        inside = between(problem.sample.x, cell.low, cell.high)
        holds_best = (
            cell.low <= best.thresholds[index] <= cell.high
            and problem.slope_changes(best)[0, index] * cell.direction > 0
        )
        if not (inside.size and holds_best):  # Otherwise no bound could close it.
            bound = problem.bound(others, cell, best, target if inside.size else 0.0)
            estimate = bound.loss
            if bound.converged and estimate >= target:
                lowest = min(lowest, estimate)
                continue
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
            best = fit
    return Bisected(best, 0.0, False)


def first_guess(
    profile: OneSample, others: Array, low: float, high: float, start: Fit | None
) -> Fit:
    """Return a good first fit for one threshold, from the working least squares.

    The threshold goes where that is best. This is repeated from the new fit, a few
    times at most.
    """
    knots, index = first_knots(profile, low, high), int(others.searchsorted(low))
    best = None
    for _ in range(_N_GUESSES):
        working = profile.problem.working_problem(best or start)
        guess = Scan(working, others, knots).curve(None, "guess")
        positions = np.append(knots, knots[:-1] + guess.offsets).clip(low, high)
        position = positions[first_least(guess.at_knots_and_cells(np.diff(knots)))]
        if best is not None and position == best.thresholds[index]:
            break
        fit = profile.solve(np.insert(others, index, position), best or start)
        if not fit.beats(best):
            break
        best = fit
    assert best is not None
    return best
