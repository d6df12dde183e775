"""The gaps in x at which a jump's profile loss is at most a cutoff.

With the other jumps at their estimates, that is exact. They are also refitted at a few
positions across the range, and each new arrangement of them adds its own gaps.
"""

import numpy as np

from ctexpectile._solver.jumps.search import profile_of, refit_other_jumps
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.profile_loss import OneSample, SublevelSet
from ctexpectile._solver.sample import midway

# Positions at which the other jumps are refitted. More find more arrangements, at a few
# searches each.
_N_PROBES = 8


def jump_set(profile: OneSample, fit: Fit, index: int, cutoff: float) -> SublevelSet:
    """Return the positions of one estimated jump with a loss of at most ``cutoff``.

    Any grid is ignored. The set's pieces are whole gaps, but for any part that a stated
    range leaves out.
    """
    x, count = profile.x, fit.thresholds.size
    profile = profile.within(profile.region.without_grid())
    reach = np.array(profile.feasible.feasible_range(count, index))
    fits = {tuple(np.delete(fit.thresholds, index)): fit}
    if len(profile.region.estimated(count)) > 1:
        first, last = x.searchsorted(reach)
        rows = np.linspace(first, last, _N_PROBES).astype(int)
        for position in midway(x, np.unique(x.searchsorted(x[rows]))).clip(*reach):
            if moved := refit_other_jumps(profile, fit, index, position):
                fits.setdefault(tuple(np.delete(moved.thresholds, index)), moved)
    choices, losses, finished = [fit.thresholds[None]], [np.array([fit.loss])], True
    for near in fits.values():
        bounds = profile_of(profile, near.thresholds, index, near)
        admitted, is_decided = bounds.at_most(cutoff)
        finished &= is_decided
        choices.append(np.tile(near.thresholds, (admitted.sum(), 1)))
        choices[-1][:, index] = bounds.positions[admitted]
        losses.append(bounds.lower[admitted])
    every = np.vstack(choices)
    rows = np.unique(x.searchsorted(every[:, index]))
    lows, highs = x[rows - 1], x[rows]
    is_first = np.append(True, lows[1:] > highs[:-1])
    pieces = np.column_stack([lows[is_first], highs[np.roll(is_first, -1)]])
    ends = x.searchsorted(reach).clip(1, x.size - 1)
    low, high = np.where(reach == midway(x, ends), x[ends - [1, 0]], reach).tolist()
    position = float(fit.thresholds[index])
    low, high = min(low, position), max(high, position)
    pieces = pieces.clip(low, high)
    gap_losses = np.concatenate(losses)
    return SublevelSet(pieces, cutoff, (low, high), finished, every, gap_losses)
