"""The sup-F test, of the likelihood-ratio type, for one more threshold.

Let M project the null model's design out, by least squares. A hinge h removes
g(t) = <s, M h>^2 / |M h|^2 of L = |M s|^2, the sum of squares of the null fit's scores
s = w r. The process is the ratio

    F(t) = (n - p - 1) g(t) / (L - g(t)),

where the null model has p parameters. The statistic is its greatest value. At the mean
that is the sup-F statistic. For a jump, g(t) is what its step and any hinge remove
together, and the ratio is Chow's, not divided by the number of those variables.

Its null law comes from a wild bootstrap. A draw gives each unit's scores, corrected for
leverage, a random sign (Rademacher weights) and computes the whole ratio again. So a
strong bend, which swells the null model's residuals, swells both parts of each draw's
ratio, and not the critical value. With many units the denominator hardly varies, and
the numerator is drawn from its Gaussian law. A quantile's scores are skewed, so theirs
are standardised Bernoulli weights.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.dependence import Dependence
from ctexpectile._inference.covariance.interface import bernoulli_weights
from ctexpectile._inference.testing.gaussian import Drawing, gaussian_suprema
from ctexpectile._inference.testing.null import (
    Draws,
    NullLevel,
    NullScores,
    by_candidate,
)
from ctexpectile._parallel import Batch
from ctexpectile._typing import Array

# A hinge is dropped if projection leaves less than this share of its squared norm. A
# smaller value keeps more candidates, but dividing by |M h| magnifies their rounding.
_NEGLIGIBLE = 1e-8
# The floor on (L - g) / L, near rounding error. It keeps F finite for a perfect fit.
_LEAST_LEFT = 1e-12
# With more rows or clusters, the draws come from the Gaussian limit. That is a little
# conservative, but its cost does not grow with n, as the wild bootstrap's does.
_MOST_UNITS_TO_FLIP = 2000


def _per_norm(level: NullLevel) -> Array:
    """Return 1 / |M h|, or 0 for a hinge in the null model's span."""
    return 1 / np.sqrt(np.where(level.shares > _NEGLIGIBLE, level.norms, np.inf))


def _ratio(drop: Array, loss: Array | float, dof: float) -> Array:
    """Return the F ratio, given a hinge's drop g(t) in the null model's loss L."""
    left = np.maximum(loss - drop, _LEAST_LEFT * np.maximum(loss, 1e-280))
    return dof * drop / left


def _dof(scores: NullScores, level: NullLevel) -> float:
    return max(scores.sample.n_observations - len(level.span.basis) - scores.n_parts, 0)


def _drops(scores: NullScores, level: NullLevel) -> Array:
    """Return g(t), the drop in the null model's loss that each candidate gives."""
    return by_candidate((level.sums * _per_norm(level)) ** 2, scores.n_parts)


def shares_removed(scores: NullScores) -> Array:
    """Return each level's greatest share g(t) / L of the loss that a hinge removes."""
    drops = [_drops(scores, level).max() for level in scores.levels]
    return drops / np.maximum([level.loss for level in scores.levels], 1e-280)


def process(scores: NullScores) -> Array:
    """Return the process of F ratios, F(t), with a row for each level."""
    return np.array(
        [
            _ratio(_drops(scores, level), level.loss, _dof(scores, level))
            for level in scores.levels
        ]
    )


def draws(scores: NullScores, drawing: Drawing) -> Draws:
    """Return draws of the statistic. Their median makes the levels comparable."""
    dependence, levels = scores.dependence, scores.levels
    per_norm = np.concatenate([_per_norm(level) for level in levels])
    dofs = np.array([_dof(scores, level) for level in levels])
    if dependence.is_modelled:
        # The bent fit's scores do not swell with the bend, so g(t) itself can be drawn.
        left = 1 - shares_removed(scores)
        losses = np.maximum(left, _LEAST_LEFT) * [level.loss for level in levels]
        units = dofs / np.maximum(losses, 1e-280)
        suprema = _gaussian_drops(scores, per_norm, drawing) * units[:, None]
        return Draws(suprema, np.median(suprema, axis=1))
    losses = np.array([_drawn_loss(level, dependence) for level in levels])
    if dependence.n_terms > _MOST_UNITS_TO_FLIP:
        drops = _gaussian_drops(scores, per_norm, drawing)
        suprema = np.array(list(map(_ratio, drops, losses, dofs)))
    else:
        terms = dependence.process_terms(
            [level.terms for level in levels], scores.hinges
        )
        hinge_terms = np.split(terms * per_norm, len(levels), axis=1)
        null_terms = [
            np.asarray(dependence.terms(level.span.basis, level.terms.scores)).T
            for level in levels
        ]
        flips = [
            _Flips(*each, scores.n_parts)
            for each in zip(hinge_terms, null_terms, losses, dofs, strict=True)
        ]
        suprema = drawing.run(_flip_batch, dependence.repeats, scores.chance, flips)
        _floor_pvalues(suprema, process(scores).max(axis=1), dependence)
    return Draws(suprema, np.median(suprema, axis=1))


def _gaussian_drops(scores: NullScores, per_norm: Array, drawing: Drawing) -> Array:
    """Return each level's Gaussian draws of the greatest drop in the loss, g(t)."""
    covariance = scores.covariance() * np.outer(per_norm, per_norm)
    return (
        gaussian_suprema(
            covariance, len(scores.levels), scores.n_parts, scores.dof, drawing
        )[0]
        ** 2
    )


def _drawn_loss(level: NullLevel, dependence: Dependence) -> float:
    """Return the loss of the corrected scores, which no flip of signs changes."""
    losses = level.terms.scores.values**2 / level.span.weights
    return float(
        losses.sum() if dependence.repeats is None else losses @ dependence.repeats
    )


class _Flips(NamedTuple):
    """What one level's sign-flip draws need. The terms have a row for each unit."""

    hinge_terms: Array
    null_terms: Array
    loss: float
    dof: float
    n_parts: int

    def suprema(self, signs: Array) -> Array:
        drop = by_candidate((signs @ self.hinge_terms) ** 2, self.n_parts).max(axis=1)
        refitted = self.loss - ((signs @ self.null_terms) ** 2).sum(axis=1)
        return _ratio(drop, np.maximum(refitted, _LEAST_LEFT * self.loss), self.dof)


def _flip_batch(
    batch: Batch, repeats: Array | None, chance: float, levels: list[_Flips]
) -> Array:
    generator = batch.generator()
    shape = (len(batch), len(levels[0].hinge_terms))
    if repeats is None and chance == 0.5:
        signs = 2.0 * generator.integers(2, size=shape) - 1
    else:
        signs = bernoulli_weights(generator, repeats, chance, shape)
    return np.array([level.suprema(signs) for level in levels])


def _floor_pvalues(suprema: Array, observed: Array, dependence: Dependence) -> None:
    """Raise the greatest draws to the statistic, so that no p-value is below 2 / 2^n.

    Two of the ways to flip n signs give the data themselves, and only the correction
    for leverage keeps those draws from equalling the statistic.
    """
    count = round(suprema.shape[1] * 2 * 0.5 ** dependence.resampled_units(0)[0])
    for drawn, statistic in zip(suprema, observed, strict=True):
        greatest = drawn.argsort()[::-1][:count]
        drawn[greatest] = np.maximum(drawn[greatest], statistic)
