"""The grid search of Zhang and Li (section 2.2): one solve for each candidate."""

from itertools import combinations

import numpy as np

from ctexpectile._parallel import Batch, run_batches
from ctexpectile._solver.problem import Fit, Problem, first_least
from ctexpectile._solver.region import Region, in_ranges
from ctexpectile._typing import Array

# Within a batch, each solve starts from the one before it.
_BATCH_SIZE = 25


def search_grid(
    problem: Problem, region: Region, n_thresholds: int, n_jobs: int | None
) -> Fit:
    """Try every admissible choice of thresholds from the region's candidates."""
    candidates = region.candidates
    assert candidates is not None
    positions = np.array(list(combinations(range(candidates.size), n_thresholds)))
    choices = candidates[positions]
    if n_thresholds > 1:
        earliest = region.after(problem.sample, candidates)[positions[:, :-1]]
        choices = choices[(earliest <= choices[:, 1:]).all(axis=1)]
    if region.ranges is not None:
        choices = choices[in_ranges(choices, region.ends(n_thresholds)).all(axis=1)]
    losses = np.maximum(losses_at(problem, choices, n_jobs), problem.sample.loss_floor)
    losses = losses @ problem.level_weights
    return problem.solve(choices[first_least(losses)])


def losses_at(problem: Problem, choices: Array, n_jobs: int | None) -> Array:
    """Return the least loss at each level, for each row of thresholds."""
    batches = run_batches(
        _solve_batch,
        (problem, choices),
        n_items=len(choices),
        batch_size=_BATCH_SIZE,
        n_jobs=n_jobs,
        what="thresholds",
    )
    return np.concatenate([np.empty((0, len(problem.taus))), *batches])


def _solve_batch(batch: Batch, problem: Problem, choices: Array) -> Array:
    fit, losses = None, []
    for thresholds in choices[batch.start : batch.stop]:
        fit = problem.solve(thresholds, fit)
        losses.append(fit.losses)
    return np.array(losses)
