"""A good position for one threshold under any convex loss, without a proof.

Near a fit, the loss is close to a weighted least squares: the *working* problem of a
generalised linear model. One scan gives that problem's profile at every threshold. The
true loss is then solved where that is least, which gives the next working problem.
"""

import numpy as np

from ctexpectile._solver.bounds.active_set import scan_of
from ctexpectile._solver.problem import Fit, first_least
from ctexpectile._solver.profile_loss import OneSample
from ctexpectile._solver.search.partition import first_knots
from ctexpectile._typing import Array

# The most rounds. Each costs a scan and a fit, and they converge as Newton's steps do.
_N_GUESSES = 3


def best_guess(
    profile: OneSample,
    others: Array,
    low: float,
    high: float,
    best: Fit | None,
    start: Fit | None,
) -> Fit:
    """Return the best fit that guessing finds for one threshold, with ``others`` fixed.

    ``best`` is a fit to beat, and ``start`` only a warm start.
    """
    problem, index = profile.problem.for_guesses(), int(others.searchsorted(low))
    knots = first_knots(profile, low, high)
    for _ in range(_N_GUESSES):
        near = best or start
        working, at = (
            (problem.working_problem(None), None)
            if near is None
            else problem.linearised(near)
        )
        guess = scan_of(working, others, knots).curve(at, "guess")
        losses = guess.at_knots_and_cells(np.diff(knots))
        least = first_least(losses)
        if best and at and at.loss - losses[least] <= profile.tol * best.loss:
            break
        position = np.append(knots, knots[:-1] + guess.offsets).clip(low, high)[least]
        if best and position == best.thresholds[index]:
            break
        fit = profile.solve(np.insert(others, index, position), near)
        if not fit.beats(best):
            break
        best = fit
    assert best is not None
    return best
