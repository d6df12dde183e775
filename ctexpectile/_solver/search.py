"""The proven best position for one threshold, by branch and bound."""

from dataclasses import dataclass

import numpy as np

from ctexpectile._solver.problem import Fit, Problem, first_least
from ctexpectile._solver.profile import Profile, first_knots
from ctexpectile._solver.scan import Curve
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Optimum:
    """A search's best fit, with a proven bound on its relative excess loss."""

    fit: Fit
    gap: float = np.nan  # NaN where nothing is proven
    finished: bool = True  # False if the cap on the work stopped the search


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
    profile = Profile(problem, others, knots)
    if candidates is not None:
        profile.cell_lower[:] = np.inf
    best = incumbent
    profile.latest = guide = incumbent or start
    while best is None or not problem.is_perfect(best):
        lower = profile.tighten(guide)
        target = np.inf if best is None else best.loss * (1 - problem.tol)
        open_knots, open_cells = (
            profile.knot_lower < target,
            profile.cell_lower < target,
        )
        if best is not None and not (open_knots.any() or open_cells.any()):
            break
        if best is not None and profile.is_exhausted:
            return Optimum(best, _gap(profile, best), finished=False)
        wide = open_cells & profile.is_wide
        open_cells &= ~wide
        if best is None and problem.taus == (0.5,):
            # At the mean the knots' bounds are their losses, which saves a solve.
            wide &= profile.cell_lower < profile.knot_lower.min()
        if wide.any() and (
            profile.is_cheap_to_split(wide)
            or not (open_knots.any() or open_cells.any())
        ):
            profile.split(wide)
            guide = best or guide
            continue
        exact = guide is None or problem.taus == (0.5,)
        guess = lower if exact else profile.scan.curve(guide, "guess")
        fit = _solve_most_promising(profile, guess, open_knots, open_cells)
        if fit is not None and fit.beats(best):
            best = fit
        guide = profile.latest
    return Optimum(best, _gap(profile, best), finished=profile.all_converged)


def _solve_most_promising(
    profile: Profile, guess: Curve, open_knots: Array, open_cells: Array
) -> Fit | None:
    """Solve the open knot or gap with the least guess; knots and the left win ties."""
    guesses = np.concatenate([guess.at_knots, guess.in_cells])
    is_open = np.concatenate([open_knots, open_cells]).nonzero()[0]
    # A gap whose best point is an end is tried after that end.
    inside = (guess.offsets > 0) & (guess.offsets < profile.scan.hinges.widths)
    n_knots = open_knots.size
    ends = np.minimum(guess.at_knots[:-1], guess.at_knots[1:])
    guesses[n_knots:] = np.where(inside, guess.in_cells, ends)
    choice = is_open[first_least(guesses[is_open])]
    if choice < n_knots:
        return profile.solve_at(profile.knots[choice])
    return profile.solve_gap(choice - n_knots, guess.offsets[choice - n_knots])


def _gap(profile: Profile, best: Fit) -> float:
    if profile.problem.is_perfect(best):
        return 0.0
    if not profile.all_converged:
        # Unconverged losses overwrote some bounds, but one fit's bound still holds.
        lower = profile.scan.curve(best, "lower")
        bounds = np.concatenate([lower.at_knots, lower.in_cells])
    else:
        bounds = np.concatenate([profile.knot_lower, profile.cell_lower])
    return float(np.clip(1 - bounds.min() / best.loss, 0.0, 1.0))
