"""The proven best position for one threshold, by branch and bound."""

import numpy as np

from ctexpectile._solver.bounds.curves import Curve
from ctexpectile._solver.problem import first_least
from ctexpectile._solver.profile_loss import BendProfile, Optimum, Point
from ctexpectile._solver.search.partition import Partition, first_knots
from ctexpectile._typing import Array


def search_threshold(
    profile: BendProfile[Point],
    others: Array,
    low: float,
    high: float,
    *,
    incumbent: Point | None = None,
    start: Point | None = None,
) -> Optimum[Point]:
    """Minimise over one threshold in ``[low, high]``, with ``others`` fixed.

    Every fit bounds the whole profile from below. A knot or a cell is *open* while its
    bound is below the best loss. Open wide cells are split, and the most promising
    open knot or gap is solved, until nothing is open. What is promising is judged by
    ``guess``, an estimate of the profile. ``guide`` is the fit whose bound comes next.

    ``incumbent`` is a fit to beat, and ``start`` only a warm start.
    """
    candidates = profile.region.candidates
    if candidates is None:
        cells = Partition(profile, others, first_knots(profile, low, high))
    else:
        on_grid = candidates[(low <= candidates) & (candidates <= high)]
        cells = Partition(profile, others, on_grid)
        cells.cell_lower[:] = np.inf
    resolution = profile.resolution
    best = incumbent
    cells.latest = guide = incumbent or start
    while best is None or not profile.is_perfect(best):
        lower = cells.tighten(guide)
        # Bounds often do better than their resolution, so a proof tries that first.
        slack = resolution if incumbent or cells.work > profile.max_iter else 0.0
        target = np.inf if best is None else best.loss * (1 - profile.tol) - slack
        open_knots = cells.knot_lower < target
        open_cells = cells.cell_lower < target
        if best is not None and not (open_knots.any() or open_cells.any()):
            break
        if best is not None and cells.is_exhausted:
            return Optimum(best, _excess_bound(cells, best), finished=False)
        wide = open_cells & cells.is_wide
        open_gaps = open_cells & ~wide & ~cells.is_relaxed
        if best is None and cells.has_exact_bounds:
            # The knots' bounds are then their losses, which saves a solve.
            wide &= cells.cell_lower < cells.knot_lower.min()
        n_to_solve = np.count_nonzero(open_knots) + np.count_nonzero(open_gaps)
        if wide.any() and (not n_to_solve or cells.is_cheap_to_split(wide)):
            cells.split_wide(wide)
            guide = best or guide
            continue
        if not n_to_solve:
            cells.split_gaps(open_cells)
            guide = best
            continue
        guess = lower  # At the mean the bound is the best guess.
        if guide and cells.bounds and n_to_solve > 1 and profile.asymmetry > 1:
            guess = cells.bounds.curve(guide, "guess")
        fit = _solve_most_promising(cells, guess, open_knots, open_gaps, target)
        if fit is not None and fit.beats(best):
            best = fit
        if best is not None and cells.lowest >= best.loss:
            break  # Another scan could only raise bounds that already suffice.
        guide = cells.latest
    return Optimum(best, _excess_bound(cells, best), finished=cells.all_converged)


def _solve_most_promising(
    cells: Partition[Point],
    guess: Curve,
    open_knots: Array,
    open_gaps: Array,
    target: float,
) -> Point | None:
    """Solve the open knot or gap with the least guess; knots and the left win ties."""
    guesses = guess.at_knots_and_cells(cells.knots[1:] - cells.knots[:-1])
    is_open = np.concatenate([open_knots, open_gaps]).nonzero()[0]
    choice = is_open[first_least(guesses[is_open])]
    if choice < open_knots.size:
        return cells.solve_at(cells.knots[choice])
    cell = choice - open_knots.size
    return cells.solve_gap(cell, guess.offsets[cell], target)


def _excess_bound(cells: Partition[Point], best: Point) -> float:
    """Return the proven bound on the relative excess loss of the best fit.

    That is 1 - (the least lower bound) / (the best loss).
    """
    if cells.profile.is_perfect(best):
        return 0.0
    lowest = cells.lowest
    if not cells.all_converged:
        # Unconverged losses overwrote some bounds, but one fit's bound still holds.
        lower = cells.lower_bound(best)
        lowest = np.concatenate([lower.at_knots, lower.in_cells]).min()
    return min(max(1 - float(lowest) / best.loss, 0.0), 1.0)
