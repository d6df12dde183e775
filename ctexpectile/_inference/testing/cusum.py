"""The weighted CUSUM test of Zhang and Li (arXiv:1611.02609, section 2.4).

With the null model's residuals r and their weights w, the process is

    R_n(t) = n^(-1/2) sum of w r (x - t) 1{x <= t},    and T_n = sup |R_n(t)|.

Algorithm 1 draws from its null law with a standard normal multiplier v for each row:

    R*_n(t) = n^(-1/2) sum of v w r [(x - t) 1{x <= t} - S_1(t)' inv(S_w) W],

where the bracket is the hinge with the null model's design W projected out. Given the
data, R*_n is Gaussian. So its covariance at the candidates is computed once, and a draw
never touches the rows.

For a jump, the step 1{x >= t} replaces the hinge, which gives the CUSUM of the
scores themselves. If the slope may change too, R_n is the length of the vector of both
(see ``steps.py``).
"""

import numpy as np

from ctexpectile._inference.testing.gaussian import Drawing, gaussian_suprema
from ctexpectile._inference.testing.null import Draws, NullScores, by_candidate
from ctexpectile._inference.testing.steps import Steps
from ctexpectile._typing import Array

# A hinge is in the null model's span if projection leaves less than this share of its
# squared norm. A larger value drops real candidates, and a smaller one tests rounding.
_NEGLIGIBLE = 1e-12


def _informative(scores: NullScores) -> Array:
    """Say which hinges the null model lacks, with a row for each level."""
    return np.array([level.shares > _NEGLIGIBLE for level in scores.levels])


def process(scores: NullScores) -> Array:
    """Return the CUSUM process R_n(t), with a row for each level."""
    sums = np.array([level.sums for level in scores.levels])
    parts = -sums * _informative(scores) / np.sqrt(scores.sample.n_observations)
    if scores.n_parts > 1:
        return np.sqrt(by_candidate(parts**2, scores.n_parts))
    if isinstance(scores.hinges, Steps):
        # Steps to the right are 1 less those to the left.
        return np.where(scores.hinges.points_left, parts, -parts)
    return parts


def draws(scores: NullScores, drawing: Drawing) -> Draws:
    """Return multiplier-bootstrap draws of T_n, and each level's greatest deviation."""
    informative = _informative(scores).ravel()
    covariance = scores.covariance()
    covariance *= np.outer(informative, informative) / scores.sample.n_observations
    return Draws(
        *gaussian_suprema(
            covariance, len(scores.levels), scores.n_parts, scores.dof, drawing
        )
    )
