"""The sandwich covariance of Zhang and Li (arXiv:1611.02609, Theorem 2.2).

With J a row's derivative of the curve in all parameters, and s = w r its score,

    Var(theta) = inv(H) Sigma inv(H),    H = sum of w J J',    Sigma = sum of s^2 J J'.

The paper's factors of 2 and of 1 / n cancel. inv(H) is the *bread*, and Sigma the
*meat*, whose terms the rows' dependence supplies. Here J is in the layout's
coordinates, and the matrices run over all levels, one after another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ctexpectile._inference.calibration import Calibrated, Target, calibrated
from ctexpectile._inference.dependence import Dependence, dependence_of
from ctexpectile._inference.dependence.interface import LevelFit, Scores, combined_dof
from ctexpectile._result import (
    Result,
    SharedThresholdFit,
    level_residuals,
    once,
    shared_threshold_fits,
)
from ctexpectile._solver.linalg import Span, weighted_gram
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

_INVOLVED = 1e-6
# Beyond this many terms, the smallest hardly count in a sum of fourth powers.
_MOST_TERMS = 1000


@dataclass(frozen=True)
class Sandwich:
    """The covariance of the coordinates, level after level."""

    matrix: Array
    bread: Array  # a move d from the fit raises the loss by d' inv(bread) d
    sizes: Array  # the norm of each coordinate's variable
    undefined: Array  # unit directions, times `sizes`, that have no variance
    dof: float  # of the Student quantile; infinite for the normal one
    step_dof: Array  # how well each step's variance is estimated
    slow_dof: float  # as `dof`, for all but the slopes and the thresholds
    pooled_scales: Array  # each level's variance-to-bread ratio, if x is no guide

    def is_undefined(self, rows: Array, columns: slice = slice(None)) -> Array:
        """Say which linear combinations have no standard error."""
        scaled = rows / self.sizes[columns]
        return involves(scaled, self.undefined[:, columns]) | (self.dof <= 0)

    def of(self, rows: Array) -> Array:
        """Return the covariance of linear combinations, NaN where there is none."""
        covariance = rows @ self.matrix @ rows.T
        covariance = (covariance + covariance.T) / 2
        missing = self.is_undefined(rows)
        covariance[missing] = covariance[:, missing] = np.nan
        return covariance

    def block(self, level: int) -> slice:
        """Return where one level's coordinates stand."""
        size = self.sizes.size // len(self.step_dof)
        return slice(level * size, (level + 1) * size)

    def variances(self, rows: Array, level: int) -> Array:
        """Return the variances of one level's combinations, NaN where there is none."""
        block = self.block(level)
        variances = ((rows @ self.matrix[block, block]) * rows).sum(axis=1)
        return np.where(
            self.is_undefined(rows, block), np.nan, np.maximum(variances, 0)
        )

    def scales(self, rows: Array, level: int) -> Array:
        """Return the loss drop that one squared standard error of each row is worth.

        A row without a standard error gets the pooled scale, which is only a start:
        callers go on to measure the scale along the move that they care about.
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
    return np.where(dof == np.inf, ndtri(share), stdtrit(dof, share))[()]


@dataclass(frozen=True)
class ScoreVariance:
    """One level's scores, for the variances of fits near the best one."""

    scores: Scores  # with stand-ins for those that are spent, where that is sound
    borrowed: bool  # whether a threshold's variance rests on a stand-in
    unknown: Array  # directions in the coefficients for which nothing can stand in
    sizes: Array  # as in `Sandwich`
    covariance: Array  # of the coordinates, as if the level stood alone
    slow: Array  # the coordinates of the height and the covariates
    largest: Array  # the largest terms in that, over the fourth root of their repeats
    calibrated: Calibrated | None = None  # for a percentile curve
    # How one standard error of its share moves the coordinates.
    share_error: Array | None = None

    def is_unknown(self, rows: Array) -> Array:
        """Say which linear combinations of the coordinates have no variance."""
        n_coef = self.unknown.shape[1]
        return involves(rows[:, :n_coef] / self.sizes[:n_coef], self.unknown)

    def dof(self, rows: Array) -> Array:
        """Return the degrees of freedom of each linear combination's variance.

        For m equal normal terms a, the sum of a^4 over the squared sum of a^2 is
        3 / (m + 2) on average. This is the m that matches the terms at hand.
        """
        squares = (rows @ self.largest) ** 2
        variances = ((rows @ self.covariance) * rows).sum(axis=1)
        totals = np.maximum(variances, 1e-9 * squares.max(axis=1, initial=1e-290))
        ratios = ((squares / totals[:, None]) ** 2).sum(axis=1)
        own = np.maximum(3 / np.maximum(ratios, 1e-12) - 2, 2.0)
        if self.calibrated is not None:
            part = np.minimum((rows @ self.share_error) ** 2 / totals, 1.0)
            own = 1 / (1 / own + part**2 / self.calibrated.dof)
        by_slopes, by_rest = (
            combined_dof(own, dof) for dof in (self.scores.dof, self.scores.slow_dof)
        )
        return np.where(rows[:, self.slow].any(axis=1), by_rest, by_slopes).clip(2.0)


def involves(scaled_rows: Array, directions: Array) -> Array:
    """Say which rows are not orthogonal to all these unit directions."""
    overlap = abs(scaled_rows @ directions.T).max(axis=1, initial=0.0)
    return ~(overlap <= _INVOLVED * np.linalg.norm(scaled_rows, axis=1))


class _Level(NamedTuple):
    """One level's part, as if its thresholds were its alone."""

    terms: Array  # of s J, with J in an orthonormal basis
    from_basis: Array  # turns a sum of terms into the coordinates' errors
    bread: Array
    sizes: Array
    undefined: Array
    pooled_scale: float
    spread: ScoreVariance


@once
def _analysis(result: Result) -> tuple[Sandwich, list[ScoreVariance]]:
    estimated, cov_type = result.layout.estimated, result.settings.cov_type
    return analyse(
        shared_threshold_fits(result),
        estimated,
        cov_type,
        split_ties=False,
        targets=_targets(result),
    )


@once
def sandwich(result: Result) -> Sandwich:
    return _analysis(result)[0]


@once
def sandwich_with_split_ties(result: Result) -> tuple[Sandwich, list[ScoreVariance]]:
    """Return what profile inference uses, which is the same if x is mirrored."""
    fitted, estimated = shared_threshold_fits(result), result.layout.estimated
    if not any(_ties(result.rows(), fit.thresholds[estimated]) for *_, fit in fitted):
        return _analysis(result)
    return analyse(
        fitted, estimated, result.settings.cov_type, targets=_targets(result)
    )


def _targets(result: Result) -> list[Target]:
    """Return what each percentile curve was matched to."""
    solution, targets = result.solution, []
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
    y = result.rows().y
    residuals = level_residuals(result)
    parts = zip(
        residuals,
        result.problem().weights(residuals),
        score_variances(result),
        strict=True,
    )
    return [LevelFit(y - r, weights, spread.scores) for r, weights, spread in parts]


def _ties(sample: Sample, thresholds: Array) -> list[tuple[int, slice]]:
    """Return each threshold that lies on a repeated value of x, with those rows."""
    found = []
    for index, threshold in enumerate(thresholds):
        first = sample.x.searchsorted(threshold)
        stop = sample.x.searchsorted(threshold, "right")
        count = (
            stop - first if sample.repeats is None else sample.repeats[first:stop].sum()
        )
        if count > 1:
            found.append((index, slice(first, stop)))
    return found


def analyse(
    fitted: list[SharedThresholdFit],
    estimated: list[int],
    cov_type: str,
    *,
    split_ties: bool = True,
    targets: Sequence[Target] = (),
) -> tuple[Sandwich, list[ScoreVariance]]:
    """Return the covariance for any bundles of levels, and each level's spread.

    The paper's step 1{x > t} puts the rows at a threshold on its left. ``split_ties``
    gives them half a step instead, where there are several.
    """
    dependence = dependence_of(fitted[0].problem.sample)
    levels: list[_Level] = []
    maps, breads = [], []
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
                targets[position] if targets else None,
            )
            for level, position in enumerate(positions)
        ]
        separate = [member.bread for member in members]
        sharing = sharing_map(separate, problem.slope_changes(fit)[:, estimated])
        maps.append(sharing @ stack_blocks([member.from_basis for member in members]))
        breads.append(sharing @ stack_blocks(separate) @ sharing.T)
        levels += members
    terms = (
        levels[0].terms if len(levels) == 1 else np.vstack([x.terms for x in levels])
    )
    bread = stack_blocks(maps)  # from the basis, in which H is the identity
    meat = weighted_gram(terms, None)
    size = levels[0].sizes.size
    steps = bread.reshape(len(levels), size, len(terms))[:, size - len(estimated) :]
    model_dof = min(level.spread.scores.dof for level in levels)
    slow_dof = min(level.spread.scores.slow_dof for level in levels)
    for level in levels:
        if level.spread.calibrated is not None:
            slow_dof = min(slow_dof, level.spread.calibrated.dof)
    dof = dependence.dof(len(levels[-1].terms), cov_type)
    estimate = Sandwich(
        bread @ meat @ bread.T,
        stack_blocks(breads),
        np.concatenate([level.sizes for level in levels]),
        stack_blocks([level.undefined for level in levels]),
        float(combined_dof(dof, model_dof)),
        combined_dof(satterthwaite(steps @ terms, dependence.repeats), model_dof),
        float(combined_dof(dof, slow_dof)),
        np.array([level.pooled_scale for level in levels]),
    )
    return estimate, [level.spread for level in levels]


def _level(
    problem: Problem,
    fit: Fit,
    level: int,
    estimated: list[int],
    cov_type: str,
    dependence: Dependence,
    split_ties: bool,
    target: Target | None,
) -> _Level:
    residuals, share = fit.residuals[level], problem.level_weights[level]
    weights = problem.level(level).weights((residuals,))[0]
    steps, n_steps = fit.thresholds[estimated], len(estimated)
    jacobian = problem.design(fit.thresholds, steps)
    for index, rows in _ties(problem.sample, steps) if split_ties else []:
        jacobian[index - n_steps, rows] += 0.5
    span = Span(jacobian, weights)
    root = span.factor.transform

    def smooth() -> Array:
        # A random walk could use a step to explain an outlier at the threshold away.
        hinges = np.maximum(problem.sample.x - steps[:, None], 0.0)
        return np.vstack([jacobian[: len(jacobian) - n_steps], hinges**2])

    scores = dependence.scores(span, residuals, cov_type, smooth)
    from_basis = root.T
    changes = problem.slope_changes(fit)[level, estimated]
    if cov_type == "hc0" and n_steps and changes.all():
        totals = jacobian[-n_steps:] @ (weights * residuals)
        curvature = _residual_curvature(problem, fit, estimated, totals / changes)
        from_basis = root.T @ np.linalg.pinv(
            np.eye(len(root)) + root @ curvature @ root.T
        )
    norms = np.sqrt(np.einsum("ij,ij,j->i", jacobian, jacobian, weights))
    sizes = np.where(norms > 0, norms, 1.0)
    undefined = _unit(np.vstack([span.factor.null_space, scores.spent @ root]) * sizes)
    pooled_scale = share * dependence.pooled_scale(span, scores)
    filled = dependence.imputed_scores(span, scores)
    unknown = np.empty((0, fit.coef.shape[1]))
    borrowed = False
    if len(scores.spent):
        # A stand-in serves where the thresholds have cut a row off, but not where a
        # covariate has: nothing then ties that row's noise to its neighbours'.
        design = jacobian[: len(jacobian) - n_steps].copy()
        if filled is not None:
            design[problem.shape.slope_positions(fit.thresholds.size)] *= n_steps == 0
        held = Span(design, weights)
        spent = dependence.scores(held, residuals, cov_type).spent
        unknown = _unit(spent @ held.factor.transform * sizes[: len(design)])
        borrowed = filled is not None and len(spent) < len(scores.spent)
    filled = filled or scores
    terms = dependence.terms(span.basis, scores)
    filled_terms = terms if filled is scores else dependence.terms(span.basis, filled)
    extra = error = None
    if target is not None and not problem.is_perfect(fit):
        extra = calibrated(problem.sample, span, residuals, target, dependence)
        direction = span.basis @ extra.rates
        of_share = dependence.terms(extra.ones[None], extra.indicators)
        delta = of_share + dependence.terms(extra.loadings[None], filled)
        terms, filled_terms = (
            x + direction[:, None] * delta for x in (terms, filled_terms)
        )
        error = root.T @ direction * np.linalg.norm(of_share)
    covariance = root.T @ weighted_gram(filled_terms, None) @ root
    largest = root.T @ _largest(filled_terms, dependence.repeats)
    slopes = problem.shape.slope_positions(fit.thresholds.size)
    slow = np.delete(np.arange(fit.coef.shape[1]), slopes)
    spread = ScoreVariance(
        filled, borrowed, unknown, sizes, covariance, slow, largest, extra, error
    )
    bread = root.T @ root / share
    return _Level(terms, from_basis, bread, sizes, undefined, pooled_scale, spread)


def _unit(directions: Array) -> Array:
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _largest(terms: Array, repeats: Array | None) -> Array:
    """Return the terms that matter to a sum of fourth powers."""
    if repeats is not None:
        terms = terms / repeats**0.25
    if terms.shape[1] <= _MOST_TERMS:
        return terms
    norms = np.einsum("ij,ij->j", terms, terms)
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
    size, n_steps = fit.coef.shape[1], len(estimated)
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
    """Return the combinations of all levels' steps that no common move can cause."""
    moves = np.vstack([np.diag(each) for each in changes])
    return np.linalg.qr(moves, mode="complete")[0][:, changes.shape[1] :].T
