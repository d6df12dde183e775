"""The grid search of Zhang and Li (section 2.2): one solve for each candidate."""

from itertools import combinations

import numpy as np

from ctexpectile._parallel import Batch, run_batches
from ctexpectile._solver.problem import ProfilePoint, first_least
from ctexpectile._solver.profile_loss import Point, ProfileLoss
from ctexpectile._typing import Array

# Within a batch, each solve starts from the one before it. Longer batches have fewer
# cold starts, and spread less evenly over the workers.
_BATCH_SIZE = 25


def search_grid(
    profile: ProfileLoss[Point], n_thresholds: int, n_jobs: int | None
) -> Point:
    """Try every feasible choice of thresholds from the region's candidates."""
    candidates = profile.region.candidates
    assert candidates is not None
    choices = np.array(list(combinations(candidates.tolist(), n_thresholds)))
    choices = choices[profile.feasible.contains(choices)]
    losses = np.array([point.loss for point in solve_each(profile, choices, n_jobs)])
    return profile.solve(choices[first_least(losses)])


def solve_each(
    profile: ProfileLoss, choices: Array, n_jobs: int | None
) -> list[ProfilePoint]:
    """Return the profile at each row of thresholds. A perfect fit's loss is 0."""
    batches = run_batches(
        _solve_batch,
        (profile, choices),
        n_items=len(choices),
        batch_size=_BATCH_SIZE,
        n_jobs=n_jobs,
        what="thresholds",
    )
    return [point for batch in batches for point in batch]


def _solve_batch(
    batch: Batch, profile: ProfileLoss, choices: Array
) -> list[ProfilePoint]:
    fit, points = None, []
    for thresholds in choices[batch.start : batch.stop]:
        fit = profile.solve(thresholds, fit)
        loss = 0.0 if profile.is_perfect(fit) else fit.loss
        points.append(ProfilePoint(thresholds, loss, fit.losses, fit.converged))
    return points
