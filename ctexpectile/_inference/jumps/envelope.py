"""Intervals for linear quantities, which allow for where the jumps may be.

This is the envelope of ``profile/envelope.py``. A value c is kept if, for some places
t,

    z(t)^2 / z^2 + (c(t) - c)^2 / (q^2 V(t)) <= 1.

c(t) is the estimate with the jumps fixed at t, V(t) is its sandwich variance at the
best fit's scores, and q is Student's quantile. z is the normal quantile for the
confidence, and z(t) that for the confidence at which t enters its set. One jump is
moved at a time.

The data say nothing of where in its gap a jump is, though its size and the curve depend
on that. So each fit counts at both ends of the gap.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from ctexpectile._inference.dependence import dependence_of
from ctexpectile._inference.profile.conditional import (
    BoundedSlopes,
    ConditionalEstimates,
)
from ctexpectile._inference.profile.confidence_sets import confidence_sets
from ctexpectile._inference.profile.quantities import Quantities, bounded_slopes
from ctexpectile._inference.sandwich import sandwich, score_variances
from ctexpectile._inference.working import working
from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._solver.linalg import Span, weighted_gram
from ctexpectile._solver.sample import just_above
from ctexpectile._typing import Array

# The confidence that stands for 1, where small p-values ask for the widest sets.
_WIDEST = 0.999


class _Choice(NamedTuple):
    """The fit with the jumps fixed at other places."""

    thresholds: Array
    statistic: float  # z(t)^2
    # The coefficients, and then those plus each column of their covariance's root.
    coef: Array


@dataclass(frozen=True)
class JumpEnvelope:
    result: Result
    choices: list[_Choice]  # the estimate comes first

    def _conditional(self, quantities: Quantities) -> ConditionalEstimates:
        result = self.result
        centres, errors = self._moved(quantities)
        dof = quantities.dof
        if dof is None:
            dof = score_variances(result)[0].dof(quantities.rows)
        bounded = None
        if result.layout.segments.is_bounded:
            rows, room = bounded_slopes(result, 0)
            of_slopes, roots = self._moved(Quantities(rows))
            covariances, cross = (x.swapaxes(1, 2) @ roots for x in (roots, errors))
            bounded = BoundedSlopes(of_slopes, covariances, cross, room)
        return ConditionalEstimates(
            np.array([each.statistic for each in self.choices]),
            np.inf,
            centres,
            np.square(errors).sum(axis=1),
            np.minimum(dof, sandwich(result).dof),
            bounded,
        )

    def _moved(self, quantities: Quantities) -> tuple[Array, Array]:
        """Return c(t) less the estimate, and the roots of V(t), by choice."""
        values = np.array([quantities.at(x.thresholds, x.coef) for x in self.choices])
        return values[:, 0] - values[0, 0], values[:, 1:] - values[:, :1]

    def margins(self, level: int, quantities: Quantities, confidence: Array) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2)."""
        margins = self._conditional(quantities).margins(1 - confidence)
        unknown = score_variances(self.result)[0].is_unknown(quantities.checked_rows)
        margins[unknown] = np.nan
        return margins

    def pvalues(self, level: int, quantities: Quantities, estimates: Array) -> Array:
        """Return the greatest alpha at which these fits admit 0 for each quantity."""
        pvalues = self._conditional(quantities).pvalues(estimates)
        pvalues[score_variances(self.result)[0].is_unknown(quantities.rows)] = np.nan
        return pvalues

    def focused(self, quantities: Quantities) -> Self:
        """Return this envelope, whose places serve all quantities alike."""
        return self


def jump_envelope(
    result: Result, level: int, least: float, most: float
) -> JumpEnvelope | None:
    """As ``envelope``, for a model whose jumps are estimated."""
    if sandwich(result).dof <= 0 or result.is_perfect:
        return None
    return _within_sets(result, most if most < 1 else _WIDEST)


@once
def _within_sets(result: Result, confidence: float) -> JumpEnvelope:
    _, problem, best = fit_of_level(result, 0)
    linear, (variance,) = working(result).problem(), score_variances(result)
    x, dependence = problem.sample.x, dependence_of(linear.sample)

    def with_errors(thresholds: Array, coef: Array) -> tuple[Array, int]:
        span = Span(linear.design(thresholds), variance.curvatures)
        meat = weighted_gram(dependence.terms(span.basis, variance.scores), None)
        values, vectors = np.linalg.eigh(meat)
        root = np.zeros((coef.size + 1, coef.size))
        root[1 : 1 + values.size] = (
            vectors * np.sqrt(values.clip(0.0))
        ).T @ span.factor.transform
        return coef + root, values.size

    estimate, full_rank = with_errors(best.thresholds, best.coef[0])
    choices = [_Choice(best.thresholds, 0.0, estimate)]
    for index in result.layout.searched_jumps:
        found = confidence_sets(result, 0, confidence)[index]
        assert found.law is not None
        # Past the trimmed ends a segment may have two rows, and so any slope at all.
        for thresholds in found.choices[
            result.searched.in_range(found.choices)[:, index]
        ]:
            fit = problem.solve(thresholds, best)
            coef, rank = with_errors(thresholds, fit.coef[0])
            if rank < full_rank:  # A covariate is this very step.
                continue
            entry = found.law.confidence(fit.loss - best.loss)
            statistic = float(ndtri((1 + entry) / 2) ** 2)
            row = x.searchsorted(thresholds[index])
            for end in np.clip([just_above(x[row - 1]), x[row]], *found.feasible_range):
                moved = np.where(np.arange(thresholds.size) == index, end, thresholds)
                lines = problem.shape.same_lines(coef, thresholds, moved)
                choices.append(_Choice(moved, statistic, lines))
    return JumpEnvelope(result, choices)
