"""One level's part of the sandwich, as if it shared no threshold with another.

The work is done in a basis of the Jacobian's span that is orthonormal under the bread's
weights. There H is the identity, and a matrix ``root`` maps back to the coordinates:
inv(H) = root' root. ``level_sandwich`` lists the steps, and ``sandwich.py`` joins the
levels.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.calibration import Calibrated, Target, calibrated
from ctexpectile._inference.covariance.dependence import Dependence, dependence_of
from ctexpectile._inference.covariance.interface import (
    Scores,
    combined_dof,
    correlations,
)
from ctexpectile._model.matrix import (
    Matrix,
    dense_part,
    squared_norms,
    squares_by_row,
    stacked,
)
from ctexpectile._solver.levels.calibration import deleted_residuals
from ctexpectile._solver.linalg import (
    Span,
    involves,
    unit_rows,
    weighted_gram,
    whitener,
)
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._typing import Array

# The terms kept for Satterthwaite's sum of fourth powers, which the largest dominate.
# More would cost time at every row of a band, and change only large degrees of freedom.
_MOST_TERMS = 1000
# A series' noise is modelled beside a ramp in place of each step, this wide in SDs of
# x. A narrower one is nearer the step, and a wider one nearer the line that is fitted
# too.
_RAMP_WIDTH = 1 / 3

# No interval comes near a bound that is so many standard errors from the estimate.
_FAR_FROM_BOUND = 10.0


class Recipe(NamedTuple):
    """The options with which a fit's sandwich covariance is computed."""

    estimated: list[int]  # the thresholds that have a step in the Jacobian
    cov_type: str
    # The paper puts a row that lies on a threshold to its left. Otherwise such a row
    # counts half on each side, so that mirroring x mirrors the result.
    papers_ties: bool = False
    on_grid: bool = False  # whether the thresholds were rounded to a grid

    @property
    def models_noise(self) -> bool:
        return self.cov_type in ("auto", "classical")


@dataclass(frozen=True)
class ScoreVariance:
    """One level's scores, from which profile inference takes its variances."""

    scores: Scores  # imputed where the leverage is 1, if that is possible
    raw_scores: Array  # w r
    curvatures: Array  # the rows' weights in the bread: w, unless they are moderated
    is_imputed: bool  # whether a threshold's variance rests on an imputed score
    unknown: Array  # directions in the coefficients with no variance even then
    sizes: Array  # as in `Sandwich`
    covariance: Array  # of the coordinates, as if no threshold were shared
    slow: Array  # the coordinates of the height and the covariates
    largest: Array  # the largest terms of `covariance`; see `_largest_terms`
    calibrated: Calibrated | None = None  # for a percentile curve
    # How one standard error of its share moves the coordinates.
    share_error: Array | None = None

    def is_unknown(self, rows: Array) -> Array:
        """Say which linear combinations of the coordinates have no variance."""
        n_coef = self.unknown.shape[1]
        return involves(rows[:, :n_coef] / self.sizes[:n_coef], self.unknown)

    def dof(self, rows: Array) -> Array:
        """Return Satterthwaite's degrees of freedom for each combination's variance.

        Let a be each unit's influence on the combination. For m normal terms of equal
        variance, (sum of a^4) / (sum of a^2)^2 has the mean 3 / (m + 2). This solves
        for m, adds any prior degrees of freedom, and keeps it at 2 or more. The degrees
        of freedom of a percentile's density estimate, and of any model of the noise,
        are combined with it harmonically.
        """
        squares = (rows @ self.largest) ** 2
        variances = ((rows @ self.covariance) * rows).sum(axis=1)
        totals = np.maximum(variances, 1e-9 * squares.max(axis=1, initial=1e-290))
        ratios = ((squares / totals[:, None]) ** 2).sum(axis=1)
        term_dof = np.maximum(
            3 / np.maximum(ratios, 1e-12) - 2 + self.scores.prior_dof, 2.0
        )
        if self.calibrated is not None:
            part = np.minimum((rows @ self.share_error) ** 2 / totals, 1.0)
            term_dof = 1 / (1 / term_dof + part**2 / self.calibrated.dof)
        return np.asarray(combined_dof(term_dof, self.scores.dof).clip(2.0))


class Terms(NamedTuple):
    """Independent terms whose sum is the error of one level's estimates."""

    values: Matrix  # a row for each variable of the basis, and a column for each unit
    kinds: list[tuple[Scores, int]]  # the scores in those, with their numbers of rows


class LevelSandwich(NamedTuple):
    terms: Terms
    from_basis: Array  # turns a sum of terms into the coordinates' errors
    bread: Array
    undefined: Array  # as in `Sandwich`
    pooled_scale: float
    shifts: Array  # as in `Sandwich`
    score_variance: ScoreVariance


@dataclass(frozen=True)
class _Level:
    """One level of a fit under the squared loss."""

    problem: Problem
    fit: Fit
    index: int
    recipe: Recipe

    @property
    def residuals(self) -> Array:
        return self.fit.residuals[self.index]

    @property
    def dependence(self) -> Dependence:
        return dependence_of(self.problem.sample)


def level_sandwich(
    problem: Problem, fit: Fit, index: int, recipe: Recipe, target: Target | None
) -> LevelSandwich:
    """Return the bread and the terms of the meat, for one of a fit's levels.

    ``target`` is given for a percentile curve, whose expectile level is estimated too.
    """
    level = _Level(problem, fit, index, recipe)
    dependence = level.dependence
    weights = _irls_weights(level)
    derivatives = jacobian(
        problem, fit.thresholds, recipe.estimated, recipe.papers_ties
    )
    irls_span = Span(derivatives, weights)
    scores = _scores(level, derivatives, irls_span)

    curvatures, span = weights, irls_span
    if scores.curvatures is not None:
        curvatures, span = scores.curvatures, Span(derivatives, scores.curvatures)
    root = span.factor.transform
    norms = np.sqrt(squared_norms(derivatives, curvatures))
    sizes = np.where(norms > 0, norms, 1.0)
    decided_alone = scores.leverage_one @ irls_span.factor.transform
    undefined = np.vstack([span.factor.null_space, decided_alone])

    imputed = dependence.imputed_scores(span, scores)
    unknown, is_imputed = _unknown(level, weights, scores, imputed is not None)
    imputed = imputed or scores

    share = None
    if target is not None and not problem.is_perfect(fit):
        deleted = deleted_residuals(irls_span, level.residuals, problem.sample)
        share = calibrated(
            problem.sample, span, deleted, level.residuals, target, dependence
        )
    terms = _terms(dependence, span, scores, share)
    imputed_terms = (
        terms if imputed is scores else _terms(dependence, span, imputed, share)
    )
    basis_errors = _basis_errors(span, share)
    from_terms = root.T @ basis_errors
    from_basis = from_terms
    if recipe.cov_type == "hc0":
        from_basis = _papers_bread(level, derivatives, weights, root) @ basis_errors

    share_error = None
    if share is not None:
        share_error = from_terms[:, -1] * np.linalg.norm(terms.values[-1])
    slopes = problem.shape.slope_indices(fit.thresholds.size)
    score_variance = ScoreVariance(
        scores=replace(imputed, shifts=None),
        raw_scores=weights * level.residuals,
        curvatures=curvatures,
        is_imputed=is_imputed,
        unknown=unit_rows(unknown * sizes[: unknown.shape[1]]),
        sizes=sizes,
        covariance=from_terms @ meat(imputed_terms) @ from_terms.T,
        slow=np.delete(np.arange(fit.coef.shape[1]), slopes),
        largest=from_terms @ _largest_terms(imputed_terms.values, dependence.repeats),
        calibrated=share,
        share_error=share_error,
    )
    # A percentile's level is set by leave-one-out residuals, so it needs no shift.
    at_rows = scores.shifts if target is None else None
    level_weight = problem.level_weights[index]
    return LevelSandwich(
        terms=terms,
        from_basis=from_basis,
        bread=root.T @ root / level_weight,
        undefined=unit_rows(undefined * sizes),
        pooled_scale=level_weight * dependence.pooled_scale(span, scores),
        shifts=_shifts(level, derivatives, score_variance, at_rows),
        score_variance=score_variance,
    )


def _irls_weights(level: _Level) -> Array:
    """Return one level's IRLS weights w, for the sandwich.

    Under a model of the noise, a row on the curve gets the mean weight. Such a row is
    on neither side, whatever its rounding.
    """
    problem = level.problem.level(level.index)
    (weights,) = problem.weights((level.residuals,))
    if problem.taus != (0.5,) and level.recipe.models_noise:
        is_on = level.problem.is_on_curve(level.fit, level.index)
        given = problem.sample.row_weights
        weights[is_on] = given[is_on] * (weights.sum() / given.sum())
    return weights


def jacobian(
    problem: Problem, thresholds: Array, estimated: list[int], papers_ties: bool = False
) -> Matrix:
    """Return the Jacobian J: the design, and then a step for each estimated threshold.

    A row that lies on a threshold gets half of its step, or with ``papers_ties`` none.
    """
    x, steps = problem.sample.x, thresholds[estimated]
    variables = problem.design(thresholds, steps)
    if problem.shape.is_sharp and not papers_ties:
        for index, step in enumerate(steps.tolist(), -steps.size):
            on_threshold = slice(x.searchsorted(step), x.searchsorted(step, "right"))
            dense_part(variables)[index, on_threshold] += 0.5
    return variables


def _scores(level: _Level, derivatives: Matrix, span: Span) -> Scores:
    """Return the scores, corrected or modelled as ``cov_type`` says."""
    sample, recipe = level.problem.sample, level.recipe
    steps = level.fit.thresholds[recipe.estimated]

    def smooth() -> Matrix:
        # A random walk could use a step to explain an outlier at the threshold away.
        ramps = np.tanh((sample.x - steps[:, None]) / (_RAMP_WIDTH * sample.x.std()))
        return stacked([derivatives[: len(derivatives) - steps.size], ramps])

    noise = level.residuals
    if recipe.on_grid and steps.size and recipe.models_noise:
        # The residuals hold the grid's rounding, which the steps can take out.
        noise = span.project_out(noise)
    scores = level.dependence.scores(span, noise, recipe.cov_type, smooth)
    return scores if sample.known is None else replace(scores, dof=sample.known.dof)


def _unknown(
    level: _Level, weights: Array, scores: Scores, can_impute: bool
) -> tuple[Array, bool]:
    """Return the coefficients' directions that profile inference has no variance for.

    Also say whether it imputes a score. It may do so where the thresholds give a row a
    leverage of 1, but not where a covariate does: nothing then ties that row's noise to
    its neighbours'.
    """
    problem, thresholds = level.problem, level.fit.thresholds
    if not len(scores.leverage_one):
        return np.empty((0, level.fit.coef.shape[1])), False
    design = problem.design(thresholds)
    if can_impute and level.recipe.estimated:
        dense_part(design)[problem.shape.slope_indices(thresholds.size)] = 0.0
    span = Span(design, weights)
    leverage_one = level.dependence.scores(
        span, level.residuals, level.recipe.cov_type
    ).leverage_one
    is_imputed = can_impute and len(leverage_one) < len(scores.leverage_one)
    return leverage_one @ span.factor.transform, is_imputed


def _terms(
    dependence: Dependence, span: Span, scores: Scores, share: Calibrated | None
) -> Terms:
    """Return the independent terms of the meat: those of s J, with J in the basis.

    For a percentile curve, each gains its part of the delta of ``calibration.py``. The
    part of delta that comes from counting the rows below the curve is one more row.
    """
    values, kinds = dependence.terms(span.basis, scores), [(scores, len(span.basis))]
    if share is None:
        return Terms(values, kinds)
    of_scores = dependence.terms(share.loadings[None], scores)
    of_count = dependence.terms(share.ones[None], share.indicators)
    values = np.asarray(values) + np.outer(span.basis @ share.rates, of_scores)
    return Terms(np.vstack([values, of_count]), [*kinds, (share.indicators, 1)])


def _basis_errors(span: Span, share: Calibrated | None) -> Array:
    """Return the map from the sum of ``_terms`` to the errors in the basis."""
    identity = np.eye(len(span.basis))
    if share is None:
        return identity
    return np.column_stack([identity, span.basis @ share.rates])


def _papers_bread(
    level: _Level, derivatives: Matrix, weights: Array, root: Array
) -> Array:
    """Return the paper's inv(H_n), from the basis to the coordinates, for ``"hc0"``.

    H_n adds to H the sum of w r 1{x > t}, between each slope change and its threshold.
    The paper's other such term, with a kernel density, multiplies the sum of the
    scores, which is zero.
    """
    problem, fit, estimated = level.problem, level.fit, level.recipe.estimated
    changes = problem.slope_changes(fit)[level.index, estimated]
    if not (estimated and changes.all()):
        return root.T
    n_coef = fit.coef.shape[1]
    totals = derivatives[-changes.size :] @ (weights * level.residuals)
    change_rows = problem.shape.change_rows(fit.thresholds.size, n_coef)[estimated]
    half = np.zeros((len(derivatives),) * 2)
    half[:n_coef, n_coef:] = -change_rows.T * totals / changes
    return root.T @ np.linalg.pinv(np.eye(len(root)) + root @ (half + half.T) @ root.T)


def _shifts(
    level: _Level, derivatives: Matrix, variance: ScoreVariance, at_rows: Array | None
) -> Array:
    """Return the changes of coordinates that best match a band's shifts at the rows.

    The thresholds stay as they are, and so does any slope that is near a bound. So the
    shifted band keeps the curve's shape.
    """
    problem, thresholds = level.problem, level.fit.thresholds
    n_coef = level.fit.coef.shape[1]
    shifts = np.zeros((n_coef + len(level.recipe.estimated), 2))
    if at_rows is None:
        return shifts
    free, curvatures = np.arange(n_coef), variance.curvatures
    if (box := problem.shape.box(thresholds.size, n_coef)) is not None:
        room = abs(box - level.fit.coef[level.index]).min(axis=0)
        free = free[room**2 > _FAR_FROM_BOUND**2 * variance.covariance.diagonal()[free]]
    design = derivatives[free]
    totals = design @ (curvatures[:, None] * at_rows)
    shifts[free] = whitener(design, curvatures).solve(totals)
    return shifts


def meat(terms: Terms) -> Array:
    """Return the covariance of the terms' sums."""
    scores, sizes = zip(*terms.kinds, strict=True)
    return weighted_gram(terms.values, None) * correlations(scores, sizes)


def _largest_terms(terms: Matrix, repeats: Array | None) -> Matrix:
    """Return the terms that dominate a sum of fourth powers.

    A term a that stands for m repeated rows adds a^4 / m, so it is divided by m^(1/4).
    """
    if repeats is not None:
        terms = terms * repeats**-0.25
    if terms.shape[1] <= _MOST_TERMS:
        return terms
    norms = squares_by_row(terms)
    return terms[:, np.argpartition(norms, -_MOST_TERMS)[-_MOST_TERMS:]]
