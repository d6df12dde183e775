"""The law of the profile loss at a jump's true position, which gives its set's cutoff.

Each row that changes sides adds w d^2 + 2 d s to the loss, for the jump d and the row's
score s. So to each side of the true position the profile loss is a random walk that
drifts upward. Hansen (2000, Econometrica 68, 575-603) shows that its greatest fall,
over

    scale = Var(s) / E(w),

tends to a chi-square on 2 degrees of freedom as d shrinks. With one scale for both
sides, the cutoff is -2 log(1 - sqrt(confidence)) times it: 7.35 at 95%. That is
cautious for a large jump.

Here each side has its own scale, since a jump may change the noise too. An estimated
scale makes that chi-square twice an F. The scale is that of the change in the fit when
the nearest rows change sides, which allows for their dependence.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.interface import combined_dof
from ctexpectile._inference.covariance.level_sandwich import ScoreVariance
from ctexpectile._inference.covariance.moderation import POOLED_DOF
from ctexpectile._inference.covariance.sandwich import Sandwich, satterthwaite
from ctexpectile._result import SharedThresholdFit
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._typing import Array

# A side's scale is taken from n^(2/3) / 2 rows, or from at least so many, within half
# of its segment. More steady it, and follow uneven noise less closely.
_FEWEST_NEIGHBOURS = 10
# A change that keeps less than this share of its size lies in the model's own span.
_NEGLIGIBLE = 1e-8


class JumpLaw(NamedTuple):
    """The law of a jump's excess loss: each side's scale and degrees of freedom."""

    scales: Array
    dof: Array

    def confidence(self, excess: Array | float) -> Array:
        """Return the confidence level at which this excess loss enters the set."""
        ratios = np.maximum(excess, 0.0)[..., None] / self.scales
        tails = np.exp(-self.dof / 2 * np.log1p(ratios / self.dof))
        return np.asarray((1 - tails).prod(axis=-1))

    def allowance(self, confidence: float) -> float:
        """Return the excess loss that a confidence set admits."""
        if not self.dof.min() > 0:
            return np.inf
        tail = -np.expm1(np.log(confidence) / 2)
        each = self.scales * self.dof * np.expm1(-2 / self.dof * np.log(tail))
        low, high = np.log([each.min() / 2, each.max() * 2])
        root = brentq(lambda x: self.confidence(np.exp(x)) - confidence, low, high)
        return float(np.exp(root))


def jump_law(
    shared: SharedThresholdFit, estimate: Sandwich, variance: ScoreVariance, index: int
) -> JumpLaw:
    """Return the law of one jump's excess loss, for a fit under the squared loss."""
    _, problem, fit = shared
    sample, scores, w = problem.sample, variance.scores, variance.curvatures
    x, dependence = sample.x, dependence_of(sample)
    span = Span(problem.design(fit.thresholds), w)
    posts = np.concatenate([[0], x.searchsorted(fit.thresholds), [x.size]])
    counts = np.append(0.0, weigh(np.ones(x.size), sample.repeats).cumsum())
    start, first, stop = counts[posts[index : index + 3]]
    wanted = max(sample.n_observations ** (2 / 3) / 2, _FEWEST_NEIGHBOURS)
    low = counts.searchsorted(first - min(wanted, (first - start) / 2), "right") - 1
    high = counts.searchsorted(first + min(wanted, (stop - first) / 2)) - 1
    low, high = x.take([low, high], mode="clip")
    is_after = x >= fit.thresholds[index]
    sides = []
    for moved in ((low <= x) & ~is_after, is_after & (x <= high)):
        change = span.project_out(1.0 * moved)
        size = w @ change**2
        terms = np.asarray(dependence.terms(change[None], scores))[0]
        if size > _NEGLIGIBLE * (w @ moved) and terms.any():
            scale = terms @ terms / size
            term_dof = satterthwaite(terms, dependence.repeats) + scores.prior_dof
            sides.append([scale, combined_dof(term_dof, scores.dof)])
        else:
            sides.append([estimate.pooled_scales[0], POOLED_DOF])
    scales, dof = np.transpose(sides)
    least = max(1e-12 * scales.max(), 1e-280)
    return JumpLaw(scales.clip(least), dof.clip(max=min(estimate.dof, POOLED_DOF)))
