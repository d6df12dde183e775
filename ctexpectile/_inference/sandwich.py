"""The sandwich covariance of Zhang and Li (arXiv:1611.02609, Theorem 2.2).

With J a row's derivative of the curve in all parameters, and s = w r its score,

    Var(theta) = inv(H) Sigma inv(H),    H = sum of w J J',    Sigma = sum of s^2 J J'.

The paper's factors of 2 and of 1 / n cancel. inv(H) is the bread and Sigma the meat.
That Sigma is for independent rows. A ``Dependence`` supplies its terms, and so makes it
cluster-robust or autocorrelation-consistent.

J is taken in the coordinates of ``_shape.py``, where a threshold t enters through the
coefficient of a step 1{x > t}. Moving t by d adds a step of -(slope change) d, so these
coordinates stay well defined as the slope change nears 0. The matrices run over all
levels of tau, one block after another.

A row or cluster of leverage 1 has a residual of 0 whatever its noise. ``Sandwich``,
which gives the standard errors, has no variance in the directions that such a unit
determines. ``ScoreVariance``, which profile inference uses, imputes its score if it
can.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ctexpectile._inference.calibration import Calibrated, Target, calibrated
from ctexpectile._inference.dependence import Dependence, dependence_of
from ctexpectile._inference.dependence.interface import (
    LevelFit,
    Scores,
    combined_dof,
    correlations,
)
from ctexpectile._inference.working import (
    diverging_directions,
    infinite_places,
    working,
)
from ctexpectile._matrix import (
    Matrix,
    dense_part,
    squared_norms,
    squares_by_row,
    stacked,
)
from ctexpectile._result import (
    Result,
    SharedThresholdFit,
    level_residuals,
    once,
    shared_threshold_fits,
)
from ctexpectile._solver.linalg import Span, involves, unit_rows, weighted_gram
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The terms kept for Satterthwaite's sum of fourth powers, which the largest dominate.
# More would cost time at every row of a band, and change only large degrees of freedom.
_MOST_TERMS = 1000
# A series' noise is modelled beside a ramp in place of each step, this wide in SDs of
# x. A narrower one is nearer the step, and a wider one nearer the line that is fitted
# too.
_RAMP_WIDTH = 1 / 3


@dataclass(frozen=True)
class Sandwich:
    """The sandwich covariance of the coordinates, with a block for each level."""

    matrix: Array
    bread: Array  # a move d from the fit raises the loss by d' inv(bread) d
    sizes: Array  # the weighted norm of each coordinate's column of J
    undefined: Array  # unit directions, times `sizes`, that have no variance
    dof: float  # of the Student quantile; infinite for the normal one
    step_dof: Array  # Satterthwaite's, by level and estimated threshold
    slow_dof: float  # as `dof`, for heights and effects: fewer on a percentile curve
    pooled_scales: Array  # each level's ratio of variance to bread, over all rows

    def is_undefined(self, rows: Array, columns: slice = slice(None)) -> Array:
        """Say which linear combinations have no standard error."""
        scaled = rows / self.sizes[columns]
        return involves(scaled, self.undefined[:, columns]) | (self.dof <= 0)

    def of(self, rows: Array) -> Array:
        """Return R V R' for the combinations R, NaN where there is no variance."""
        covariance = rows @ self.matrix @ rows.T
        covariance = (covariance + covariance.T) / 2
        missing = self.is_undefined(rows)
        covariance[missing] = covariance[:, missing] = np.nan
        return covariance

    def block(self, level: int) -> slice:
        """Return the positions of one level's coordinates."""
        size = self.sizes.size // len(self.step_dof)
        return slice(level * size, (level + 1) * size)

    def variances(self, rows: Array, level: int, checked: Array | None = None) -> Array:
        """Return the variances of one level's combinations, NaN where there is none.

        Whether there is one is asked of ``checked``, if that is given.
        """
        block = self.block(level)
        variances = ((rows @ self.matrix[block, block]) * rows).sum(axis=1)
        undefined = self.is_undefined(rows if checked is None else checked, block)
        return np.where(undefined, np.nan, np.maximum(variances, 0))

    def scales(self, rows: Array, level: int) -> Array:
        """Return a' V a / a' inv(H) a for each linear combination a.

        That is how far the profile loss rises when a' theta moves by one standard
        error. So the rise in the loss, divided by it, is about chi-squared. A
        combination without a standard error gets the pooled scale as a starting value:
        callers go on to measure the scale along the change of thresholds that they care
        about.
        """
        block = self.block(level)
        variances = self.variances(rows, level)
        breads = ((rows @ self.bread[block, block]) * rows).sum(axis=1)
        usable = ~np.isnan(variances) & (breads > 0)
        ratios = variances / np.where(usable, breads, 1.0)
        return np.where(usable, ratios, self.pooled_scales[level])

    def quantile(self, confidence: float | Array, dof: float | Array = np.inf) -> Any:
        """Return two-sided critical values, on at most ``dof`` degrees of freedom."""
        return student_quantile(confidence, np.minimum(self.dof, dof))


def student_quantile(confidence: float | Array, dof: float | Array) -> Any:
    """Return two-sided critical values; normal ones for infinite ``dof``."""
    share = (1 + confidence) / 2
    # Some versions of SciPy give NaN for Student's quantile at 1.
    is_normal = (dof == np.inf) | (share == 1)
    return np.where(is_normal, ndtri(share), stdtrit(dof, share))[()]


@dataclass(frozen=True)
class ScoreVariance:
    """One level's scores, from which profile inference takes its variances."""

    scores: Scores  # imputed where the leverage is 1, if that is possible
    weights: Array  # w
    is_imputed: bool  # whether a threshold's variance rests on an imputed score
    unknown: Array  # directions in the coefficients with no variance even then
    sizes: Array  # as in `Sandwich`
    covariance: Array  # of the coordinates, as if no threshold were shared
    slow: Array  # the coordinates of the height and the covariates
    largest: Array  # the largest terms of `covariance`; see `_largest`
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
        own = np.maximum(3 / np.maximum(ratios, 1e-12) - 2 + self.scores.prior_dof, 2.0)
        if self.calibrated is not None:
            part = np.minimum((rows @ self.share_error) ** 2 / totals, 1.0)
            own = 1 / (1 / own + part**2 / self.calibrated.dof)
        return np.asarray(combined_dof(own, self.scores.dof).clip(2.0))


class _Level(NamedTuple):
    """One level's part of the sandwich, as if no threshold were shared."""

    terms: Matrix  # of s J, with J in an orthonormal basis, and of any indicator
    kinds: list[tuple[Scores, int]]  # the scores in those, with their numbers of rows
    from_basis: Array  # turns a sum of terms into the coordinates' errors
    bread: Array
    sizes: Array
    undefined: Array
    pooled_scale: float
    score_variance: ScoreVariance


@once
def _analysis(result: Result, split_ties: bool) -> tuple[Sandwich, list[ScoreVariance]]:
    estimate, variances = analyse(
        shared_threshold_fits(working(result)),
        result.layout.estimated,
        result.settings.cov_type,
        split_ties=split_ties,
        on_grid=result.region.candidates is not None,
        targets=_targets(result),
    )
    directions = diverging_directions(result)
    if not len(directions):
        return estimate, variances
    directions, (own,) = unit_rows(directions * estimate.sizes), variances
    unknown = np.vstack([own.unknown, directions[:, : result.layout.n_coef]])
    # Nor does an infinite bend have a curvature in its threshold.
    layout, infinite = result.layout, infinite_places(result)
    steps = [layout.places.changes[k] in infinite for k in layout.estimated]
    undefined = np.vstack([estimate.undefined, directions, layout.step_rows[steps]])
    return replace(estimate, undefined=undefined), [replace(own, unknown=unknown)]


@once
def sandwich(result: Result) -> Sandwich:
    """Return the covariance behind the standard errors and the Wald intervals."""
    return _analysis(result, result.rows().time is not None)[0]


@once
def sandwich_with_split_ties(result: Result) -> tuple[Sandwich, list[ScoreVariance]]:
    """Return the sandwich for profile inference, which mirroring x does not change.

    It differs from ``sandwich`` only if a threshold lies on a repeated value of x. In a
    series both split the ties.
    """
    fitted = shared_threshold_fits(result)
    estimated = result.layout.estimated
    ties = [_ties(result.rows(), fit.thresholds[estimated]) for *_, fit in fitted]
    return _analysis(result, any(ties) or result.rows().time is not None)


def _targets(result: Result) -> list[Target]:
    """Return each percentile curve's target share, and any outward move at the rows."""
    solution = result.solution
    targets = []
    for level, share in enumerate(result.settings.shares.tolist()):
        move = None
        if solution.moves is not None and solution.moved[level]:
            design = result.problem().design(solution.thresholds[level])
            move = solution.moves[level] @ design
        targets.append(Target(share, move))
    return targets


def score_variances(result: Result) -> list[ScoreVariance]:
    return sandwich_with_split_ties(result)[1]


def level_fits(result: Result) -> list[LevelFit]:
    """Return each level's curve at the rows, with its weights and scores."""
    variances, result = score_variances(result), working(result)
    y = result.rows().y
    return [
        LevelFit(y - r, each.weights, each.scores)
        for r, each in zip(level_residuals(result), variances, strict=True)
    ]


def _ties(sample: Sample, thresholds: Array) -> list[tuple[int, slice]]:
    """Return each threshold that lies on a repeated value of x, with those rows.

    In a series one row is enough, as its neighbours' noise goes with it.
    """
    found = []
    for index, threshold in enumerate(thresholds):
        first = sample.x.searchsorted(threshold)
        stop = sample.x.searchsorted(threshold, "right")
        count = (
            stop - first if sample.repeats is None else sample.repeats[first:stop].sum()
        )
        if count > (sample.time is None):
            found.append((index, slice(first, stop)))
    return found


def analyse(
    fitted: list[SharedThresholdFit],
    estimated: list[int],
    cov_type: str,
    *,
    split_ties: bool = True,
    on_grid: bool = False,
    targets: Sequence[Target] = (),
) -> tuple[Sandwich, list[ScoreVariance]]:
    """Return the joint sandwich of all levels, and each level's ``ScoreVariance``.

    Each level first gets a sandwich as if its thresholds were its own. Where levels
    share thresholds, ``sharing_map`` then projects their errors onto that constraint.
    The meat is the Gram matrix of all levels' terms, so it includes the covariances
    between levels.

    The paper's step 1{x > t} puts the rows at a threshold on its left. If there are
    several such rows, ``split_ties`` gives them half a step instead.

    The residuals of a fit ``on_grid`` hold its thresholds' rounding, which is not
    noise. For a model of the noise, the steps of the Jacobian first take that out.
    """
    dependence = dependence_of(fitted[0].problem.sample)
    levels: list[_Level] = []
    maps = []
    breads = []
    for positions, problem, fit in fitted:
        members = [
            _level(
                problem,
                fit,
                level,
                estimated,
                cov_type,
                dependence,
                split_ties,
                on_grid,
                targets[position] if targets else None,
            )
            for level, position in enumerate(positions)
        ]
        separate = [member.bread for member in members]
        sharing = sharing_map(separate, problem.slope_changes(fit)[:, estimated])
        maps.append(sharing @ stack_blocks([member.from_basis for member in members]))
        breads.append(sharing @ stack_blocks(separate) @ sharing.T)
        levels += members
    terms = levels[0].terms if len(levels) == 1 else stacked([x.terms for x in levels])
    bread = stack_blocks(maps)  # from the basis, in which H is the identity
    meat = _meat(terms, [kind for level in levels for kind in level.kinds])
    size = levels[0].sizes.size
    steps = bread.reshape(len(levels), size, len(terms))[:, size - len(estimated) :]
    model_dof = min(level.score_variance.scores.dof for level in levels)
    slow_dof = model_dof
    for level in levels:
        if level.score_variance.calibrated is not None:
            slow_dof = min(slow_dof, level.score_variance.calibrated.dof)
    dof = dependence.dof(levels[-1].kinds[0][1], cov_type)
    step_dof = satterthwaite(steps @ terms, dependence.repeats)
    step_dof += levels[0].score_variance.scores.prior_dof
    estimate = Sandwich(
        bread @ meat @ bread.T,
        stack_blocks(breads),
        np.concatenate([level.sizes for level in levels]),
        stack_blocks([level.undefined for level in levels]),
        float(combined_dof(dof, model_dof)),
        combined_dof(step_dof, model_dof),
        float(combined_dof(dof, slow_dof)),
        np.array([level.pooled_scale for level in levels]),
    )
    return estimate, [level.score_variance for level in levels]


def _level(
    problem: Problem,
    fit: Fit,
    level: int,
    estimated: list[int],
    cov_type: str,
    dependence: Dependence,
    split_ties: bool,
    on_grid: bool,
    target: Target | None,
) -> _Level:
    """Return one level's bread, the terms of its meat, and its score variance.

    The work is done in a basis of J's span that is orthonormal under the weights w.
    There H is the identity, and ``root`` maps back: inv(H) = root' root. Directions in
    which J has no rank, or which a unit of leverage 1 determines, have no variance. For
    a percentile curve, each term gains its part of delta (see ``calibration.py``).
    """
    residuals = fit.residuals[level]
    level_weight = problem.level_weights[level]
    weights = problem.level(level).weights((residuals,))[0]
    if problem.taus[level] != 0.5 and cov_type in ("auto", "classical"):
        # A row that the fit passes through is on neither side, whatever its rounding.
        is_exact = abs(residuals) <= 1e-9 * abs(residuals).mean()
        given = problem.sample.row_weights
        weights[is_exact] = given[is_exact] * (weights.sum() / given.sum())
    steps = fit.thresholds[estimated]
    n_steps = len(estimated)
    jacobian = problem.design(fit.thresholds, steps)
    for index, rows in _ties(problem.sample, steps) if split_ties else []:
        dense_part(jacobian)[index - n_steps, rows] += 0.5
    span = Span(jacobian, weights)
    root = span.factor.transform

    def smooth() -> Matrix:
        # A random walk could use a step to explain an outlier at the threshold away.
        x = problem.sample.x
        ramps = np.tanh((x - steps[:, None]) / (_RAMP_WIDTH * x.std()))
        return stacked([jacobian[: len(jacobian) - n_steps], ramps])

    noise = residuals
    if on_grid and n_steps and cov_type in ("auto", "classical"):
        noise = span.project_out(residuals)
    scores = dependence.scores(span, noise, cov_type, smooth)
    if (known := problem.sample.known) is not None:
        scores = replace(scores, dof=known.dof)
    from_basis = root.T
    changes = problem.slope_changes(fit)[level, estimated]
    if cov_type == "hc0" and n_steps and changes.all():
        totals = jacobian[-n_steps:] @ (weights * residuals)
        curvature = _residual_curvature(problem, fit, estimated, totals / changes)
        from_basis = root.T @ np.linalg.pinv(
            np.eye(len(root)) + root @ curvature @ root.T
        )
    norms = np.sqrt(squared_norms(jacobian, weights))
    sizes = np.where(norms > 0, norms, 1.0)
    undefined = unit_rows(
        np.vstack([span.factor.null_space, scores.leverage_one @ root]) * sizes
    )
    pooled_scale = level_weight * dependence.pooled_scale(span, scores)
    imputed = dependence.imputed_scores(span, scores)
    unknown = np.empty((0, fit.coef.shape[1]))
    is_imputed = False
    if len(scores.leverage_one):
        # A score may be imputed where the thresholds give a row a leverage of 1, but
        # not where a covariate does: nothing then ties its noise to its neighbours'.
        design = problem.design(fit.thresholds)
        if imputed is not None and n_steps:
            dense_part(design)[problem.shape.slope_positions(fit.thresholds.size)] = 0.0
        at_fixed_thresholds = Span(design, weights)
        leverage_one = dependence.scores(
            at_fixed_thresholds, residuals, cov_type
        ).leverage_one
        unknown = unit_rows(
            leverage_one @ at_fixed_thresholds.factor.transform * sizes[: len(design)]
        )
        is_imputed = imputed is not None and len(leverage_one) < len(
            scores.leverage_one
        )
    imputed = imputed or scores
    terms = dependence.terms(span.basis, scores)
    imputed_terms = (
        terms if imputed is scores else dependence.terms(span.basis, imputed)
    )
    kinds = [(scores, len(root))]
    from_terms = root.T
    calibration = share_error = None
    if target is not None and not problem.is_perfect(fit):
        calibration = calibrated(problem.sample, span, residuals, target, dependence)
        direction = span.basis @ calibration.rates
        of_scores = dependence.terms(calibration.loadings[None], imputed)
        of_share = dependence.terms(calibration.ones[None], calibration.indicators)
        terms, imputed_terms = (
            np.vstack([np.asarray(x) + direction[:, None] * of_scores, of_share])
            for x in (terms, imputed_terms)
        )
        kinds.append((calibration.indicators, 1))
        from_basis, from_terms = (
            np.column_stack([x, x @ direction]) for x in (from_basis, from_terms)
        )
        share_error = root.T @ direction * np.linalg.norm(of_share)
    covariance = from_terms @ _meat(imputed_terms, kinds) @ from_terms.T
    largest = from_terms @ _largest(imputed_terms, dependence.repeats)
    slopes = problem.shape.slope_positions(fit.thresholds.size)
    slow = np.delete(np.arange(fit.coef.shape[1]), slopes)
    score_variance = ScoreVariance(
        imputed,
        weights,
        is_imputed,
        unknown,
        sizes,
        covariance,
        slow,
        largest,
        calibration,
        share_error,
    )
    bread = root.T @ root / level_weight
    return _Level(
        terms, kinds, from_basis, bread, sizes, undefined, pooled_scale, score_variance
    )


def _meat(terms: Matrix, kinds: list[tuple[Scores, int]]) -> Array:
    """Return the covariance of the terms' sums."""
    scores, sizes = zip(*kinds, strict=True)
    return weighted_gram(terms, None) * correlations(scores, sizes)


def _largest(terms: Matrix, repeats: Array | None) -> Matrix:
    """Return the terms that dominate a sum of fourth powers.

    A term a that stands for m repeated rows adds a^4 / m, so it is divided by m^(1/4).
    """
    if repeats is not None:
        terms = terms * repeats**-0.25
    if terms.shape[1] <= _MOST_TERMS:
        return terms
    norms = squares_by_row(terms)
    return terms[:, np.argpartition(norms, -_MOST_TERMS)[-_MOST_TERMS:]]


def satterthwaite(influence: Array, repeats: Array | None) -> Array:
    """Return 3 (sum of a^2)^2 / (sum of a^4), for the terms a along the last axis.

    These are the degrees of freedom of the variance estimate, the sum of a^2: one that
    a few rows dominate is itself uncertain. For n equal normal terms, they are n.
    """
    squares = np.square(influence, out=influence)
    squares /= np.maximum(squares.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    fourths = (squares * (squares if repeats is None else squares / repeats)).sum(-1)
    return 3 / np.maximum(fourths, 1e-100)


def _residual_curvature(
    problem: Problem, fit: Fit, estimated: list[int], ratios: Array
) -> Array:
    """Return the term of the paper's H_n in the residuals, which ``"hc0"`` keeps.

    It is the sum of w r 1{x > t}, between each slope change and its threshold. The
    paper's other such term, with a kernel density, multiplies the sum of the scores,
    which is zero.
    """
    size = fit.coef.shape[1]
    n_steps = len(estimated)
    changes = problem.shape.change_rows(fit.thresholds.size, size)[estimated]
    half = np.zeros((size + n_steps, size + n_steps))
    half[:size, size:] = -changes.T * ratios
    return half + half.T


def stack_blocks(blocks: list[Array]) -> Array:
    """Return the block-diagonal matrix."""
    return blocks[0] if len(blocks) == 1 else block_diag(*blocks)


def sharing_map(breads: list[Array], changes: Array) -> Array:
    """Project the levels' separate coordinates onto those with common thresholds.

    ``changes`` holds each level's slope changes at the estimated thresholds, whose
    steps are the last coordinates. Under the constraints C d = 0, an estimate with the
    bread B becomes (I - B C' inv(C B C') C) times itself.
    """
    n_levels, n_steps = changes.shape
    size = len(breads[0])
    identity = np.eye(n_levels * size)
    if n_levels == 1 or n_steps == 0:
        return identity
    bread = block_diag(*breads)
    steps = identity.reshape(n_levels, size, -1)[:, size - n_steps :]
    contrasts = step_contrasts(changes) @ steps.reshape(changes.size, -1)
    inverse = np.linalg.pinv(contrasts @ bread @ contrasts.T, hermitian=True)
    return identity - bread @ contrasts.T @ inverse @ contrasts


def step_contrasts(changes: Array) -> Array:
    """Return contrasts of the levels' steps that are 0 if the thresholds move alike.

    Moving a shared threshold by d gives each level the step -(its slope change) d. The
    rows are an orthonormal basis of the complement of those directions.
    """
    moves = np.vstack([np.diag(each) for each in changes])
    return np.linalg.qr(moves, mode="complete")[0][:, changes.shape[1] :].T
