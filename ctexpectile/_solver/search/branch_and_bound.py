"""The proven best position for one threshold, by branch and bound."""

import numpy as np

from ctexpectile._solver.bounds.scan import ROUNDING, Curve
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.problem import Fit, Optimum, Problem, first_least
from ctexpectile._solver.search.partition import Bounds, first_knots
from ctexpectile._typing import Array


def search_threshold(
    problem: Problem,
    others: Array,
    low: float,
    high: float,
    *,
    candidates: Array | None = None,
    incumbent: Fit | None = None,
    start: Fit | None = None,
) -> Optimum:
    """Minimise over one threshold in ``[low, high]``, with ``others`` fixed.

    Every fit bounds the whole profile from below. The most promising position
    that no bound excludes is solved next, until none is left. ``candidates``
    confines the threshold to those values. ``incumbent`` is a fit to beat, and
    ``start`` only a warm start.
    """
    if candidates is None:
        knots = first_knots(problem, low, high)
    else:
        knots = candidates[(low <= candidates) & (candidates <= high)]
    bounds = Bounds(problem, others, knots)
    if candidates is not None:
        bounds.cell_lower[:] = np.inf
    # Levels that share a threshold have no exact solve for a gap, so only bounds can
    # close one, and those are no sharper than their rounding.
    blur = 0.0
    if len(problem.taus) > 1:
        y = problem.sample.y
        blur = (
            20
            * ROUNDING
            * sum(problem.level_weights)
            * float(weigh(y, problem.sample.weights) @ y)
        )
    best = incumbent
    bounds.latest = guide = incumbent or start
    while best is None or not problem.is_perfect(best):
        lower = bounds.tighten(guide)
        target = np.inf if best is None else best.loss * (1 - problem.tol) - blur
        open_knots = bounds.knot_lower < target
        open_cells = bounds.cell_lower < target
        if best is not None and not (open_knots.any() or open_cells.any()):
            break
        if best is not None and bounds.is_exhausted:
            return Optimum(best, _excess_bound(bounds, best), finished=False)
        wide = open_cells & bounds.is_wide
        open_cells &= ~wide
        if best is None and bounds.scan.is_exact:
            # At the mean the knots' bounds are their losses, which saves a solve.
            wide &= bounds.cell_lower < bounds.knot_lower.min()
        if wide.any() and (
            bounds.is_cheap_to_split(wide) or not (open_knots.any() or open_cells.any())
        ):
            bounds.split(wide)
            guide = best or guide
            continue
        # A guess is needless where the bound is exact, or one place is left to try.
        n_open = np.count_nonzero(open_knots) + np.count_nonzero(open_cells)
        no_choice = n_open == 1 and len(problem.taus) == 1
        needless = guide is None or problem.taus == (0.5,) or no_choice
        guess = lower if needless else bounds.scan.curve(guide, "guess")
        fit = _solve_most_promising(bounds, guess, open_knots, open_cells)
        if fit is not None and fit.beats(best):
            best = fit
        if best is not None and bounds.lowest >= best.loss:
            break  # Another scan could only raise bounds that already suffice.
        guide = bounds.latest
    return Optimum(best, _excess_bound(bounds, best), finished=bounds.all_converged)


def _solve_most_promising(
    bounds: Bounds, guess: Curve, open_knots: Array, open_cells: Array
) -> Fit | None:
    """Solve the open knot or gap with the least guess; knots and the left win ties."""
    guesses = guess.by_place(bounds.scan.hinges.widths)
    is_open = np.concatenate([open_knots, open_cells]).nonzero()[0]
    n_knots = open_knots.size
    choice = is_open[first_least(guesses[is_open])]
    if choice < n_knots:
        return bounds.solve_at(bounds.knots[choice])
    return bounds.solve_gap(choice - n_knots, guess.offsets[choice - n_knots])


def _excess_bound(bounds: Bounds, best: Fit) -> float:
    """Return 1 - (the least lower bound) / (the best loss)."""
    if bounds.problem.is_perfect(best):
        return 0.0
    if not bounds.all_converged:
        # Unconverged losses overwrote some bounds, but one fit's bound still holds.
        lower = bounds.scan.curve(best, "lower")
        lowest = np.concatenate([lower.at_knots, lower.in_cells]).min()
    else:
        lowest = bounds.lowest
    return min(max(1 - float(lowest) / best.loss, 0.0), 1.0)
