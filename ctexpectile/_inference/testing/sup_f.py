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
ratio. A quantile's scores are skewed, so their weights are standardised Bernoulli.

With very many units, only the largest get a sign each. The sum over all the others is
drawn from its Gaussian limit, so that a draw's cost does not grow with n. That limit
would not do for the largest: where x is skewed, a few of them can hold most of L.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.dependence import Dependence
from ctexpectile._inference.covariance.interface import bernoulli_weights
from ctexpectile._inference.testing.gaussian import (
    Drawing,
    gaussian_suprema,
    square_root,
)
from ctexpectile._inference.testing.null import (
    Draws,
    NullLevel,
    NullScores,
    by_candidate,
)
from ctexpectile._model.matrix import squared_norms, sum_by
from ctexpectile._parallel import Batch
from ctexpectile._solver.linalg import weigh
from ctexpectile._typing import Array

# A hinge is dropped if projection leaves less than this share of its squared norm. A
# smaller value keeps more candidates, but dividing by |M h| magnifies their rounding.
_NEGLIGIBLE = 1e-8
# The floor on (L - g) / L, near rounding error. It keeps F finite for a perfect fit.
_LEAST_LEFT = 1e-12
# Up to so many rows or clusters all get a sign of their own. More slow each draw.
_MOST_UNITS_TO_FLIP = 2000
# Of more than those, only so many do. No other then holds over 0.5% of a level's loss.
_N_LARGEST = 200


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
    if scores.dependence.is_modelled:
        suprema = _modelled_draws(scores, drawing)
    else:
        suprema = _wild_draws(scores, drawing)
        _floor_pvalues(suprema, process(scores).max(axis=1), scores.dependence)
    return Draws(suprema, np.median(suprema, axis=1))


def _covariance(scores: NullScores) -> Array:
    """Return the covariance of <s, M h> / |M h|, over all levels and candidates."""
    per_norm = np.concatenate([_per_norm(level) for level in scores.levels])
    return scores.covariance() * np.outer(per_norm, per_norm)


def _modelled_draws(scores: NullScores, drawing: Drawing) -> Array:
    """Draw from a model of the bent fit's scores.

    Those do not swell with the bend, so g(t) alone is drawn, from its Gaussian law.
    """
    levels = scores.levels
    roots, _ = gaussian_suprema(
        _covariance(scores), len(levels), scores.n_parts, scores.dof, drawing
    )
    left = np.maximum(1 - shares_removed(scores), _LEAST_LEFT)
    losses = np.maximum(left * [level.loss for level in levels], 1e-280)
    dofs = np.array([_dof(scores, level) for level in levels])
    return np.asarray(roots**2 * (dofs / losses)[:, None])


class _Terms(NamedTuple):
    """What one level's draws need. The arrays have a row for each multiplier."""

    of_hinges: Array  # terms of <s, M h> / |M h|
    of_null: Array  # terms of s against the null model's basis, for the flipped units
    loss: float  # |s|^2, less what the null model removes from the other units
    dof: float
    n_parts: int

    def suprema(self, multipliers: Array) -> Array:
        drops = by_candidate((multipliers @ self.of_hinges) ** 2, self.n_parts)
        signs = multipliers[:, : len(self.of_null)]
        refitted = self.loss - ((signs @ self.of_null) ** 2).sum(axis=1)
        loss = np.maximum(refitted, _LEAST_LEFT * self.loss)
        return _ratio(drops.max(axis=1), loss, self.dof)


def _wild_draws(scores: NullScores, drawing: Drawing) -> Array:
    """Draw by the wild bootstrap, with normal multipliers for any unflipped units."""
    dependence, levels = scores.dependence, scores.levels
    rows, codes = _flipped_rows(scores)
    of_hinges = np.hstack(
        [x.terms.by_unit(scores.hinges, rows, codes) * _per_norm(x) for x in levels]
    )
    if len(of_hinges) < dependence.n_terms:
        whole = _covariance(scores)
        scales = np.sqrt(whole.diagonal().clip(0.0))
        of_others = square_root(whole - of_hinges.T @ of_hinges, scales).T
        of_hinges = np.vstack([of_hinges, of_others])
    terms = []
    for level, own in zip(levels, np.hsplit(of_hinges, len(levels)), strict=True):
        basis, drawn = level.span.basis, level.terms.scores
        of_null = sum_by(codes, basis[:, rows] * drawn.values[rows]).T
        removed = squared_norms(dependence.terms(basis, drawn), None).sum()
        loss = _row_losses(level, dependence).sum() - (removed - (of_null**2).sum())
        terms.append(_Terms(own, of_null, loss, _dof(scores, level), scores.n_parts))
    repeats = None if dependence.repeats is None else dependence.repeats[rows]
    return drawing.run(_wild_batch, repeats, scores.chance, terms)


def _row_losses(level: NullLevel, dependence: Dependence) -> Array:
    """Return each row's part of the corrected scores' loss, which no flip changes."""
    return weigh(level.terms.scores.values**2 / level.span.weights, dependence.repeats)


def _flipped_rows(scores: NullScores) -> tuple[Array, Array]:
    """Return the rows of the units that get a sign, and their ascending codes."""
    dependence, clusters = scores.dependence, scores.sample.clusters
    units = np.arange(dependence.n_terms) if clusters is None else clusters
    is_flipped = np.full(dependence.n_terms, dependence.n_terms <= _MOST_UNITS_TO_FLIP)
    if not is_flipped.any():
        for level in scores.levels:
            losses = np.bincount(units, _row_losses(level, dependence))
            is_flipped[losses.argpartition(-_N_LARGEST)[-_N_LARGEST:]] = True
    rows = np.flatnonzero(is_flipped[units])
    rows = rows[units[rows].argsort(kind="stable")]
    return rows, np.unique(units[rows], return_inverse=True)[1]


def _wild_batch(
    batch: Batch, repeats: Array | None, chance: float, levels: list[_Terms]
) -> Array:
    generator = batch.generator()
    n_signs = len(levels[0].of_null)
    shape = (len(batch), n_signs)
    if repeats is None and chance == 0.5:
        signs = 2.0 * generator.integers(2, size=shape) - 1
    else:
        signs = bernoulli_weights(generator, repeats, chance, shape)
    n_normals = len(levels[0].of_hinges) - n_signs
    multipliers = np.hstack([signs, generator.standard_normal((len(batch), n_normals))])
    return np.array([level.suprema(multipliers) for level in levels])


def _floor_pvalues(suprema: Array, observed: Array, dependence: Dependence) -> None:
    """Raise the greatest draws to the statistic, so that no p-value is below 2 / 2^n.

    Two of the ways to flip n signs give the data themselves, and only the correction
    for leverage keeps those draws from equalling the statistic.
    """
    count = round(suprema.shape[1] * 2 * 0.5 ** dependence.resampled_units(0)[0])
    for drawn, statistic in zip(suprema, observed, strict=True):
        greatest = drawn.argsort()[::-1][:count]
        drawn[greatest] = np.maximum(drawn[greatest], statistic)
