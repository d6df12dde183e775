"""Thresholds that all groups share: the fit, its covariance, and profile intervals.

The loss is the sum of omega L(t) over the groups. omega is one over a group's residual
variance, so that a noisy group counts for less. That variance is moved toward the
pooled one by five degrees of freedom, or a tiny group could be quiet by chance and
rule.

Let e be the errors of a group's coordinates if its thresholds were its own, with the
bread B, and s pick the steps. With b its slope changes, and I the sum over the groups
of omega b inv(B_ss) b, the shared thresholds move by

    d = -inv(I) times the sum of omega b inv(B_ss) e_s,

and the group's coordinates by e - B_s inv(B_ss) (e_s + b d).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.profile.confidence_sets import in_order, set_within
from ctexpectile._inference.profile.envelope import (
    Envelope,
    ThresholdUncertainty,
    envelope_over,
)
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.profile.window import Limits
from ctexpectile._inference.sandwich import (
    sandwich_with_split_ties,
    score_variances,
    student_quantile,
)
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._solver.binning import binned
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.profile_loss import GroupFits, GroupSum
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.branch_and_bound import Optimum
from ctexpectile._solver.search.optimise import exact_line, minimise
from ctexpectile._typing import Array

# The weight of the pooled variance in each group's. More protects against a tiny group
# that is quiet by chance, and is slower to believe that groups differ in their noise.
_PRIOR_DOF = 5.0
# For intervals and tests, the summed loss is minimised to this share. That moves a
# chi-square by about this much for each row, and saves many rounds of splitting.
INFERENCE_TOLERANCE = 1e-7


def summed_loss(
    results: list[Result], weights: Array, *, widest: bool = False
) -> GroupSum:
    """Return the summed loss, over the thresholds that every group can identify.

    Within those, it spans the ranges that the groups searched, or their ``widest``.
    """
    regions = [result.region.widest() for result in results]
    spans = regions if widest else [result.searched for result in results]
    region = replace(
        regions[0].strict(),
        low=max(min(each.low for each in spans), *(each.low for each in regions)),
        high=min(max(each.high for each in spans), *(each.high for each in regions)),
        by_rows=any(each.by_rows for each in regions),
    )
    problems = tuple(
        replace(result.problem(), level_weights=(weight,))
        for result, weight in zip(results, weights.tolist(), strict=True)
    )
    feasible = FeasibleSet(
        region, problems[0].shape, *(problem.sample for problem in problems)
    )
    return GroupSum(feasible, results[0].settings.tol, problems)


def spanning_loss(results: list[Result], weights: Array) -> GroupSum:
    """As ``summed_loss``, but one threshold may lie where only some groups reach.

    A group whose x stops short of it then counts with its loss at its own end.
    """
    profile = summed_loss(results, weights, widest=True)
    if results[0].layout.n_thresholds > 1:
        return profile
    regions = [result.region.widest() for result in results]
    limits = np.array([[region.low, region.high] for region in regions])
    union = replace(profile.region, low=limits.min(), high=limits.max())
    return replace(profile.within(union), limits=limits)


def best_shared(profile: GroupSum, n_thresholds: int) -> Optimum[GroupFits]:
    """Return the best shared thresholds, or say that the groups have no room."""
    if not profile.feasible.has_room(n_thresholds):
        raise ValueError(
            "The groups' ranges of x overlap too little to hold the same thresholds. "
            "Leave out the groups that lie apart."
        )
    # If every group is exactly straight, rounding must not be left to choose.
    leftmost = profile.solve(profile.feasible.leftmost(n_thresholds))
    if profile.is_perfect(leftmost):
        parts = [
            exact_line(problem, part.thresholds) or part
            for problem, part in zip(profile.groups, leftmost.parts, strict=True)
        ]
        return Optimum(GroupFits.of(leftmost.thresholds, parts), 0.0)
    return minimise(profile, n_thresholds)


def precision_weights(results: list[Result]) -> Array:
    """Return omega, with a mean of 1."""
    losses = np.array([result.solution.losses[0] for result in results])
    left = [x.rows().n_observations - x.layout.n_coordinates for x in results]
    dof = np.maximum(left, 0.0)
    pooled = max(losses.sum() / max(dof.sum(), 1.0), np.finfo(float).tiny)
    weights = (dof + _PRIOR_DOF) / (losses / pooled + _PRIOR_DOF)
    return np.asarray(weights / weights.mean())


def with_fixed_thresholds(own: Result, fit: Fit, excess_bound: float) -> Result:
    """Return a group's result at other thresholds, which it takes as fixed."""
    thresholds, losses = fit.thresholds, fit.losses
    low, high = thresholds[[0, -1]].tolist()
    return replace(
        own,
        layout=replace(own.layout, searched=[]),
        region=Region(low, high, own.region.trim, thresholds, fixed=True),
        solution=replace(
            own.solution,
            thresholds=thresholds[None],
            coef=fit.coef,
            losses=losses,
            excess_bounds=np.array([excess_bound]),
            converged=fit.converged,
        ),
        mean_losses=losses / own.rows().total_weight,
        remarks=(),
    )


class _Influence(NamedTuple):
    """One group's part in the shared thresholds."""

    covariance: Array  # of e
    follow: Array  # B_s inv(B_ss)
    changes: Array  # b
    score: Array  # turns e into omega b inv(B_ss) e_s
    dof: Array  # of each step's variance


class SharedAnalysis:
    """Inference for the groups' fits at their shared thresholds."""

    def __init__(self, own: list[Result], shared: list[Result], weights: Array) -> None:
        self.results = [
            replace(fixed, layout=free.layout, region=free.region)
            for free, fixed in zip(own, shared, strict=True)
        ]
        self._estimated = own[0].layout.estimated
        self._weights = weights
        profile = summed_loss(self.results, weights, widest=True)
        self._profile = replace(profile, tol=max(profile.tol, INFERENCE_TOLERANCE))
        self._hulls: dict[float, Array] = {}
        self._tables: dict[bytes, _Tables] = {}

    @cached_property
    def _fit(self) -> GroupFits:
        solutions = [result.solution for result in self.results]
        parts = [
            problem.evaluate(solution.thresholds[0], solution.coef)
            for problem, solution in zip(self._profile.groups, solutions, strict=True)
        ]
        return GroupFits.of(parts[0].thresholds, parts)

    @cached_property
    def _influences(self) -> list[_Influence]:
        influences = []
        for weight, result in zip(self._weights, self.results, strict=True):
            estimate, (spread,) = sandwich_with_split_ties(result)
            steps = result.layout.step_rows
            changes = result.slope_changes[0, self._estimated]
            inverse = np.linalg.pinv(steps @ estimate.bread @ steps.T, hermitian=True)
            influences.append(
                _Influence(
                    spread.covariance,
                    estimate.bread @ steps.T @ inverse,
                    changes,
                    weight * changes[:, None] * inverse @ steps,
                    np.minimum(estimate.step_dof[0], max(estimate.dof, 1.0)),
                )
            )
        return influences

    @cached_property
    def _bread(self) -> Array:
        """inv(I)."""
        count = len(self._estimated)
        information = sum(
            each.score[:, -count:] * each.changes for each in self._influences
        )
        return np.linalg.pinv(information, hermitian=True)

    @cached_property
    def _parts(self) -> Array:
        """Each group's part of the thresholds' covariance."""
        maps = [self._bread @ each.score for each in self._influences]
        pairs = zip(maps, self._influences, strict=True)
        return np.array([each @ own.covariance @ each.T for each, own in pairs])

    @cached_property
    def _scales_and_dof(self) -> tuple[Array, Array]:
        """The scale of each threshold's D(t), and Satterthwaite's dof for it."""
        parts = self._parts.diagonal(axis1=1, axis2=2)
        variances, breads = parts.sum(axis=0), self._bread.diagonal()
        known = (breads > 0) & (variances > 0)
        shares = parts / np.where(known, variances, 1.0)
        spread = (shares**2 / [each.dof for each in self._influences]).sum(axis=0)
        scales = np.where(
            breads > 0, variances / np.where(breads > 0, breads, 1), np.inf
        )
        return scales, 1 / np.where(known, spread, 1.0)

    def variances(self, group: int, rows: Array, level: int = 0) -> Array:
        """Return the variances of combinations of one group's coordinates."""
        result, influence = self.results[group], self._influences[group]
        layout, total = result.layout, self._parts.sum(axis=0)
        moved = influence.follow * influence.changes
        own = np.eye(layout.n_coordinates) - influence.follow @ layout.step_rows
        own += moved @ self._bread @ influence.score
        covariance = own @ influence.covariance @ own.T
        covariance += moved @ (total - self._parts[group]) @ moved.T
        variances = np.maximum(((rows @ covariance) * rows).sum(axis=1), 0.0)
        return np.where(
            score_variances(result)[level].is_unknown(rows), np.nan, variances
        )

    def standard_errors(self, group: int) -> Array:
        """Return those of one group's ``reported()``, which has one level."""
        layout = self.results[group].layout
        variances = self.variances(group, layout.coefficient_rows(self._fit.thresholds))
        estimated = np.array(layout.places.thresholds)[self._estimated]
        variances[estimated] = self._parts.sum(axis=0).diagonal()
        variances[layout.aliased] = np.nan
        return np.sqrt(np.maximum(variances, 0.0))[None]

    def feasible_range(self, index: int) -> tuple[float, float]:
        return self._profile.feasible.feasible_range(self._fit.thresholds.size, index)

    def hulls(self, confidence: float) -> Array:
        """Return each shared threshold's interval: the hull of D(t) <= q^2."""
        if confidence not in self._hulls:
            scales, dof = self._scales_and_dof
            allowances = student_quantile(confidence, dof) ** 2 * scales
            profile, fit = self._profile, self._fit
            on_bins = binned(profile, fit)
            hulls = fit.thresholds[:, None].repeat(2, axis=1)
            for index, allowance in zip(self._estimated, allowances, strict=True):
                hulls[index] = set_within(profile, fit, index, allowance, on_bins).hull
            self._hulls[confidence] = in_order(hulls)
        return self._hulls[confidence]

    def of_group(self, group: int) -> ThresholdUncertainty:
        return ThresholdUncertainty(
            lambda level, index, confidence: self.hulls(confidence)[index, None],
            lambda level, least, most: self._envelope(group, least, most),
        )

    def _envelope(self, group: int, least: float, most: float) -> Envelope | None:
        """Return a group's fits over the shared thresholds' confidence sets."""
        result = self.results[group]
        if self._profile.is_perfect(self._fit):
            return None
        if sandwich_with_split_ties(result)[0].dof <= 0:
            return None

        def tabulate(places: list[Array]) -> MoveTable:
            key = np.concatenate(places).tobytes()
            if key not in self._tables:
                self._tables[key] = _Tables(self.results, self._weights, places)
            return self._tables[key].tables[group]

        pieces = list(self.hulls(most if most < 1 else least)[:, None])
        scales, dof = self._scales_and_dof
        limits = Limits(scales.max(), dof.min(), least, most)
        return envelope_over(
            result, 0, tabulate, self._profile.feasible, pieces, limits
        )


class _Tables:
    """Every group's table of moves, over the same places."""

    def __init__(
        self, results: list[Result], weights: Array, places: list[Array]
    ) -> None:
        self.tables = [_GroupTable(result, places, self) for result in results]
        self._weights = weights
        self._excesses: dict[tuple[range, bytes], Array] = {}

    def excess(self, near: range, choices: Array) -> Array:
        """Return the summed loss at each choice of places, less its least."""
        key = near, choices.tobytes()
        if key not in self._excesses:
            windows = (table.window(near) for table in self.tables)
            excesses = [table.own_moves(choices).excess for table in windows]
            self._excesses[key] = self._weights @ excesses
        return self._excesses[key]


class _GroupTable(MoveTable):
    """One group's table, in which a move costs what it costs all groups together.

    The group's own score for the thresholds says little of the shared ones, so its
    covariance with the estimates is taken as 0.
    """

    def __init__(self, result: Result, places: list[Array], tables: _Tables) -> None:
        (fit,) = shared_threshold_fits(result)
        super().__init__(fit, score_variances(result), places, result.layout.estimated)
        self._tables = tables

    def own_moves(self, choices: Array) -> Moves:
        return super().moves(choices)

    def moves(self, choices: Array) -> Moves:
        own = self.own_moves(choices)
        (level,) = own.levels
        uncorrelated = level._replace(
            static_with_score=0 * level.static_with_score,
            moving_with_score=0 * level.moving_with_score,
        )
        excess = self._tables.excess(self.near, choices)
        return replace(own, excess=excess, scale=0 * own.scale, levels=[uncorrelated])
