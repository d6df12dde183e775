"""Fixed effects that absorb the clusters, as when each subject has a dummy.

A cluster's scores then sum to 0, so the cluster-robust sandwich has no variance for any
cluster's height. What it gives for a point on the curve is the variance of that point
less the curve's mean over the cluster's rows: of the curve's shape.
"""

import numpy as np

from ctexpectile._inference.covariance.moderation import LEVERAGE_TOLERANCE
from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._model.matrix import stacked, sum_by
from ctexpectile._result import Result, once
from ctexpectile._solver.linalg import Span


@once
def absorbs_clusters(result: Result) -> bool:
    """Say whether each cluster's dummy lies in the span of the covariates and 1."""
    sample = result.rows()
    constants = np.ones((result.layout.shape.n_heights, sample.x.size))
    if (
        sample.clusters is None
        or len(constants) + len(sample.z) <= sample.clusters.max()
    ):
        return False
    weights = sample.row_weights
    basis = Span(stacked([constants, sample.z]), weights).basis
    explained = np.sum(sum_by(sample.clusters, basis * weights) ** 2, axis=0)
    whole = np.bincount(sample.clusters, weights)
    return bool(np.all(explained > whole * (1 - LEVERAGE_TOLERANCE)))


def absorbed_indices(result: Result) -> list[int]:
    """Return the indices of the intercept and the effects that the clusters absorb."""
    if not absorbs_clusters(result):
        return []
    layout, estimate = result.layout, sandwich(result)
    rows = layout.coefficient_rows(result.solution.thresholds[0])
    undefined = estimate.is_undefined(rows, estimate.block(0))
    indices = (layout.indices.intercept, *layout.indices.effects)
    return [index for index in indices if undefined[index]]
