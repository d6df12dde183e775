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

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.sandwich import (
    sandwich_with_split_ties,
    score_variances,
    student_quantile,
)
from ctexpectile._inference.intervals.bends import Refit, SharedBends, bend_intervals
from ctexpectile._inference.intervals.membership import USUAL_CONFIDENCE, TrueLoss
from ctexpectile._inference.intervals.reading import ProfileIntervals
from ctexpectile._inference.intervals.refits import BendRefitter, Refits
from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._inference.sets.confidence_sets import ConfidenceSet, in_order
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._solver.binning import binned
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.profiles.groups import GroupFits, GroupSum
from ctexpectile._solver.region import Region
from ctexpectile._solver.search.optimise import exact_line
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
    """Return the groups' summed profile loss, over thresholds that all can identify.

    Within those, it spans the ranges that the groups searched, or their ``widest``.
    """
    regions = [result.region.widest() for result in results]
    spans = regions if widest else [result.search_range for result in results]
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
    """Return the groups' summed profile loss, over the range that any group reaches.

    A group whose x stops short of the threshold counts with its loss at its own end.
    With several thresholds, this is ``summed_loss`` on the widest range.
    """
    profile = summed_loss(results, weights, widest=True)
    if results[0].layout.n_thresholds > 1:
        return profile
    regions = [result.region.widest() for result in results]
    limits = np.array([[region.low, region.high] for region in regions])
    union = replace(profile.region, low=limits.min(), high=limits.max())
    return replace(profile.within(union), limits=limits)


def best_shared(profile: GroupSum, n_thresholds: int) -> Optimum[GroupFits]:
    """Return the fit at the best shared thresholds, or raise if there is no room."""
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
    return profile.minimise(n_thresholds)


def precision_weights(results: list[Result]) -> Array:
    """Return each group's weight omega, one over its moderated residual variance.

    The weights are scaled to a mean of 1.
    """
    losses = np.array([result.solution.losses[0] for result in results])
    left = [x.rows().n_observations - x.layout.n_coordinates for x in results]
    dof = np.maximum(left, 0.0)
    pooled = max(losses.sum() / max(dof.sum(), 1.0), np.finfo(float).tiny)
    weights = (dof + _PRIOR_DOF) / (losses / pooled + _PRIOR_DOF)
    return np.asarray(weights / weights.mean())


def with_fixed_thresholds(result: Result, fit: Fit, excess_bound: float) -> Result:
    """Return a group's result at other thresholds, which it takes as fixed."""
    thresholds, losses = fit.thresholds, fit.losses
    low, high = thresholds[[0, -1]].tolist()
    return replace(
        result,
        layout=replace(result.layout, free_thresholds=[]),
        region=Region(low, high, result.region.trim, thresholds, fixed=True),
        solution=replace(
            result.solution,
            thresholds=thresholds[None],
            coef=fit.coef,
            losses=losses,
            excess_bounds=np.array([excess_bound]),
            converged=fit.converged,
        ),
        mean_losses=losses / result.rows().total_weight,
        remarks=(),
    )


class _Influence(NamedTuple):
    """How one group's errors move the shared thresholds, in the module's notation."""

    covariance: Array  # of e
    follow: Array  # B_s inv(B_ss)
    changes: Array  # b
    score: Array  # turns e into omega b inv(B_ss) e_s
    dof: Array  # of each step's variance


class SharedAnalysis:
    """Inference for the groups' fits at their shared thresholds."""

    def __init__(
        self, separate: list[Result], shared: list[Result], weights: Array
    ) -> None:
        self.results = [
            replace(fixed, layout=free.layout, region=free.region)
            for free, fixed in zip(separate, shared, strict=True)
        ]
        self._estimated = separate[0].layout.estimated_bends
        self._weights = weights
        profile = summed_loss(self.results, weights, widest=True)
        self._profile = replace(profile, tol=max(profile.tol, INFERENCE_TOLERANCE))
        self._hulls: dict[float, Array] = {}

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
        """The shared thresholds' bread: inv(I), the inverse of their information."""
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
        return np.array([each @ group.covariance @ each.T for each, group in pairs])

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
        error_map = np.eye(layout.n_coordinates) - influence.follow @ layout.step_rows
        error_map += moved @ self._bread @ influence.score
        covariance = error_map @ influence.covariance @ error_map.T
        covariance += moved @ (total - self._parts[group]) @ moved.T
        variances = np.maximum(((rows @ covariance) * rows).sum(axis=1), 0.0)
        return np.where(
            score_variances(result)[level].is_unknown(rows), np.nan, variances
        )

    def standard_errors(self, group: int) -> Array:
        """Return the standard errors of one group's ``reported()``, at one level."""
        layout = self.results[group].layout
        variances = self.variances(group, layout.coefficient_rows(self._fit.thresholds))
        estimated = np.array(layout.indices.thresholds)[self._estimated]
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
                hulls[index] = profile.sublevel_set(fit, index, allowance, on_bins).hull
            self._hulls[confidence] = in_order(hulls)
        return self._hulls[confidence]

    def of_group(self, group: int) -> ThresholdUncertainty:
        """Return the shared thresholds' intervals, and one group's table of fits."""
        has_dof = sandwich_with_split_ties(self.results[group])[0].dof > 0
        return ThresholdUncertainty(
            lambda level, index, confidence: self.hulls(confidence)[index],
            lambda level: self._intervals[group] if has_dof else None,
        )

    @cached_property
    def _intervals(self) -> Sequence[ProfileIntervals | None]:
        """Each group's intervals, in which D(t) is that of the summed loss."""
        profile, fit = self._profile, self._fit
        if profile.is_perfect(fit):
            return [None] * len(self.results)
        scales, dof = self._scales_and_dof
        sets = [
            ConfidenceSet(hull[None], np.nan, self.feasible_range(index))
            for index, hull in enumerate(self.hulls(USUAL_CONFIDENCE))
        ]
        for index, scale, own_dof in zip(self._estimated, scales, dof, strict=True):
            sets[index] = replace(sets[index], scale=scale, dof=own_dof)
        bends = SharedBends(
            curves=[(result, 0) for result in self.results],
            feasible=profile.feasible,
            loss=TrueLoss(
                sets,
                lambda thresholds: profile.solve(thresholds, fit).loss - fit.loss,
                (profile.region.low, profile.region.high),
            ),
            least_scale=scales.max(),
            threshold_dof=dof.min(),
            refitter=self._refitter,
        )
        return bend_intervals(bends)

    def _refitter(self, moved: list[int], candidates: list[Array]) -> Refit:
        """Return a function that refits every group at the same thresholds.

        A group's own score for the thresholds says little of the shared ones, so its
        covariance C with the estimates is taken as 0.
        """
        refitters = []
        for result in self.results:
            (fit,), variances = shared_threshold_fits(result), score_variances(result)
            refitters.append(
                BendRefitter(fit, variances, self._estimated, moved, candidates)
            )

        def refit(choices: Array) -> Refits:
            groups = [each.at(choices, is_conditional=False) for each in refitters]
            excess = self._weights @ [group.excess for group in groups]
            curves = [group.curves[0] for group in groups]
            return Refits(groups[0].thresholds, excess, np.zeros(excess.size), curves)

        return refit
