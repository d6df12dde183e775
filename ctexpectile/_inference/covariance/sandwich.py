"""The sandwich covariance of Zhang and Li (arXiv:1611.02609, Theorem 2.2).

With J a row's derivative of the curve in all parameters, and s = w r its score,

    Var(theta) = inv(H) Sigma inv(H),    H = sum of w J J',    Sigma = sum of s^2 J J'.

The paper's factors of 2 and of 1 / n cancel. inv(H) is the bread and Sigma the meat.
That Sigma is for independent rows. A ``Dependence`` supplies its terms, and so makes it
cluster-robust or autocorrelation-consistent. By default, both w and s^2 are moderated:
see ``moderation.py``.

J is taken in the coordinates of ``_model/shape.py``, where a threshold t enters through
the coefficient of a step 1{x > t}. Moving t by d adds a step of -(slope change) d, so
these coordinates stay well defined as the slope change nears 0. The matrices run over
all levels of tau, one block after another.

A row or cluster of leverage 1 has a residual of 0 whatever its noise. ``Sandwich``,
which gives the standard errors, has no variance in the directions that such a unit
determines. ``ScoreVariance``, which profile inference uses, imputes its score if it
can.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ctexpectile._inference.covariance.calibration import Target
from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.interface import LevelFit, combined_dof
from ctexpectile._inference.covariance.level_sandwich import (
    LevelSandwich,
    Recipe,
    ScoreVariance,
    Terms,
    level_sandwich,
    meat,
)
from ctexpectile._inference.working import (
    diverging_directions,
    infinite_indices,
    working,
)
from ctexpectile._model.matrix import stacked
from ctexpectile._result import (
    Result,
    SharedThresholdFit,
    level_residuals,
    once,
    shared_threshold_fits,
)
from ctexpectile._solver.linalg import involves, unit_rows
from ctexpectile._typing import Array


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
    shifts: Array  # (n_levels, n_coordinates, 2): of the two edges of a tail's band

    def is_undefined(self, rows: Array, columns: slice = slice(None)) -> Array:
        """Say which linear combinations have no standard error."""
        scaled = rows / self.sizes[columns]
        return involves(scaled, self.undefined[:, columns]) | (self.dof <= 0)

    def of(self, rows: Array) -> Array:
        """Return the covariance R V R' of the linear combinations in ``rows``, R.

        It is NaN for a combination that has no variance.
        """
        covariance = rows @ self.matrix @ rows.T
        covariance = (covariance + covariance.T) / 2
        missing = self.is_undefined(rows)
        covariance[missing] = covariance[:, missing] = np.nan
        return covariance

    def moved_outward(self, margins: Array, rows: Array, level: int) -> Array:
        """Correct the intervals for some heights of a curve for its bias in a tail.

        ``margins`` are their ends less the estimates, which they still hold afterwards.
        """
        moved = margins + np.sort(rows @ self.shifts[level])
        return moved.clip([-np.inf, 0.0], [0.0, np.inf])

    def block(self, level: int) -> slice:
        """Return the slice that holds one level's coordinates."""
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
        """Return the loss that each combination's squared standard error is worth.

        For the linear combination a, it is a' V a / a' inv(H) a. That is how far the
        profile loss rises when a' theta moves by one standard error. So the rise in the
        loss, divided by it, is about chi-squared. A combination without a standard
        error gets the pooled scale as a starting value: callers go on to measure the
        scale along the change of thresholds that they care about.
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


@once
def _analysis(
    result: Result, papers_ties: bool
) -> tuple[Sandwich, list[ScoreVariance]]:
    recipe = Recipe(
        result.layout.estimated_bends,
        result.settings.cov_type,
        papers_ties=papers_ties,
        on_grid=result.region.candidates is not None,
    )
    estimate, variances = analyse(
        shared_threshold_fits(working(result)), recipe, _targets(result)
    )
    directions = diverging_directions(result)
    if not len(directions):
        return estimate, variances
    directions, (variance,) = unit_rows(directions * estimate.sizes), variances
    unknown = np.vstack([variance.unknown, directions[:, : result.layout.n_coef]])
    # Nor does an infinite bend have a curvature in its threshold.
    layout, infinite = result.layout, infinite_indices(result)
    steps = [layout.indices.changes[k] in infinite for k in layout.estimated_bends]
    undefined = np.vstack([estimate.undefined, directions, layout.step_rows[steps]])
    return replace(estimate, undefined=undefined), [replace(variance, unknown=unknown)]


@once
def sandwich(result: Result) -> Sandwich:
    """Return the covariance behind the standard errors and the Wald intervals."""
    rows = result.rows()
    is_papers = result.settings.papers_ties and rows.time is None
    has_ties = np.isin(result.solution.thresholds, rows.x).any() if is_papers else False
    return _analysis(result, bool(has_ties))[0]


def sandwich_with_split_ties(result: Result) -> tuple[Sandwich, list[ScoreVariance]]:
    """Return the sandwich for profile inference, which mirroring x does not change.

    It differs from ``sandwich`` only if a threshold lies on a row, and the settings ask
    for the paper's rule there.
    """
    return _analysis(result, False)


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
        LevelFit(y - r, each.curvatures, each.raw_scores, each.scores)
        for r, each in zip(level_residuals(result), variances, strict=True)
    ]


def analyse(
    fitted: list[SharedThresholdFit], recipe: Recipe, targets: Sequence[Target] = ()
) -> tuple[Sandwich, list[ScoreVariance]]:
    """Return the joint sandwich of all levels, and each level's ``ScoreVariance``.

    Each level first gets a sandwich as if its thresholds were its own. Where levels
    share thresholds, ``sharing_map`` then projects their errors onto that constraint.
    The meat is the Gram matrix of all levels' terms, so it includes the covariances
    between levels. ``targets`` holds one entry for each level of a percentile model.
    """
    dependence, estimated = dependence_of(fitted[0].problem.sample), recipe.estimated
    levels: list[LevelSandwich] = []
    maps = []
    breads = []
    for level_indices, problem, fit in fitted:
        members = [
            level_sandwich(problem, fit, k, recipe, targets[level] if targets else None)
            for k, level in enumerate(level_indices)
        ]
        separate = [member.bread for member in members]
        sharing = sharing_map(separate, problem.slope_changes(fit)[:, estimated])
        maps.append(sharing @ stack_blocks([member.from_basis for member in members]))
        breads.append(sharing @ stack_blocks(separate) @ sharing.T)
        levels += members
    variances = [level.score_variance for level in levels]
    parts = [level.terms.values for level in levels]
    terms = Terms(
        parts[0] if len(parts) == 1 else stacked(parts),
        [kind for level in levels for kind in level.terms.kinds],
    )
    from_basis = stack_blocks(maps)
    size = variances[0].sizes.size
    steps = from_basis.reshape(len(levels), size, len(terms.values))
    steps = steps[:, size - len(estimated) :]
    step_dof = satterthwaite(steps @ terms.values, dependence.repeats)
    step_dof += variances[0].scores.prior_dof
    dof = dependence.dof(levels[-1].terms.kinds[0][1], recipe.cov_type)
    model_dof = min(each.scores.dof for each in variances)
    share_dof = [each.calibrated.dof for each in variances if each.calibrated]
    estimate = Sandwich(
        matrix=from_basis @ meat(terms) @ from_basis.T,
        bread=stack_blocks(breads),
        sizes=np.concatenate([each.sizes for each in variances]),
        undefined=stack_blocks([level.undefined for level in levels]),
        dof=float(combined_dof(dof, model_dof)),
        step_dof=combined_dof(step_dof, model_dof),
        slow_dof=float(combined_dof(dof, min([model_dof, *share_dof]))),
        pooled_scales=np.array([level.pooled_scale for level in levels]),
        shifts=np.array([level.shifts for level in levels]),
    )
    return estimate, variances


def satterthwaite(influence: Array, repeats: Array | None) -> Array:
    """Return 3 (sum of a^2)^2 / (sum of a^4), for the terms a along the last axis.

    These are the degrees of freedom of the variance estimate, the sum of a^2: one that
    a few rows dominate is itself uncertain. For n equal normal terms, they are n.
    """
    squares = np.square(influence, out=influence)
    squares /= np.maximum(squares.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    fourths = (squares * (squares if repeats is None else squares / repeats)).sum(-1)
    return 3 / np.maximum(fourths, 1e-100)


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
