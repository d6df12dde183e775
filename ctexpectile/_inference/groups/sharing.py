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

from ctexpectile._inference.profile.envelope import (
    Envelope,
    ThresholdUncertainty,
    lattice,
)
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.sandwich import (
    sandwich_with_split_ties,
    score_variances,
    student_quantile,
)
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._solver.crossing import find_crossing
from ctexpectile._solver.groups import SharedFit, SharedProblem, search_shared, settle
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.region import Region
from ctexpectile._typing import Array

_N_PROBES = 33
_N_PROBES_AMONG_MANY = 9
_MOST_STARTS = 10
_PRIOR_DOF = 5.0


def shared_problem(
    results: list[Result], weights: Array, *, widest: bool = False
) -> SharedProblem:
    """Return the summed loss, over the thresholds that every group can identify.

    Within those, it spans the ranges that the groups searched, or their ``widest``.
    """
    regions = [result.region.widest() for result in results]
    spans = regions if widest else [result.searched for result in results]
    return SharedProblem(
        [result.problem() for result in results],
        regions,
        weights,
        max(min(each.low for each in spans), *(each.low for each in regions)),
        min(max(each.high for each in spans), *(each.high for each in regions)),
        results[0].settings.tol,
    )


def spanning_problem(results: list[Result], weights: Array) -> SharedProblem:
    """As ``shared_problem``, but one threshold may lie where only some groups reach.

    A group whose x stops short of it then counts with the least that it could say.
    """
    shared = shared_problem(results, weights, widest=True)
    if results[0].layout.n_thresholds > 1:
        return shared
    limits = np.array([[region.low, region.high] for region in shared.regions])
    return replace(shared, low=limits.min(), high=limits.max(), limits=limits)


def best_shared(
    shared: SharedProblem, results: list[Result]
) -> tuple[SharedFit, float]:
    """Search from the groups' own thresholds, or say that they have none in common."""
    own = np.array([result.solution.thresholds[0] for result in results])
    found = search_shared(shared, [np.median(own, axis=0), *own[:_MOST_STARTS]])
    if found is None:
        raise ValueError(
            "The groups' ranges of x overlap too little to hold the same thresholds. "
            "Leave out the groups that lie apart."
        )
    return found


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
        layout=replace(own.layout, estimated=[]),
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


class _Pull(NamedTuple):
    """One group's part in the shared thresholds."""

    covariance: Array  # of e
    follow: Array  # B_s inv(B_ss)
    changes: Array  # b
    score: Array  # turns e into omega b inv(B_ss) e_s
    dof: Array  # of each step's variance


class SharedAnalysis:
    """Inference for the groups' fits at their shared thresholds."""

    def __init__(self, own: list[Result], held: list[Result], weights: Array) -> None:
        self.results = [
            replace(fixed, layout=free.layout, region=free.region)
            for free, fixed in zip(own, held, strict=True)
        ]
        self._own = own
        self._estimated = own[0].layout.estimated
        self._weights = weights
        self._problem = replace(shared_problem(own, weights, widest=True), tol=1e-7)
        self._hulls: dict[float, Array] = {}
        self._tables: dict[float, _Tables] = {}

    @cached_property
    def _fit(self) -> SharedFit:
        fits = [shared_threshold_fits(result)[0].fit for result in self.results]
        loss = float(self._weights @ [fit.loss for fit in fits])
        return SharedFit(fits[0].thresholds, fits, loss)

    @cached_property
    def _pulls(self) -> list[_Pull]:
        pulls = []
        for weight, result in zip(self._weights, self.results, strict=True):
            estimate, (spread,) = sandwich_with_split_ties(result)
            steps = result.layout.step_rows
            changes = result.slope_changes[0, self._estimated]
            inverse = np.linalg.pinv(steps @ estimate.bread @ steps.T, hermitian=True)
            pulls.append(
                _Pull(
                    spread.covariance,
                    estimate.bread @ steps.T @ inverse,
                    changes,
                    weight * changes[:, None] * inverse @ steps,
                    np.minimum(estimate.step_dof[0], max(estimate.dof, 1.0)),
                )
            )
        return pulls

    @cached_property
    def _bread(self) -> Array:
        """inv(I)."""
        count = len(self._estimated)
        information = sum(pull.score[:, -count:] * pull.changes for pull in self._pulls)
        return np.linalg.pinv(information, hermitian=True)

    @cached_property
    def _parts(self) -> Array:
        """Each group's part of the thresholds' covariance."""
        maps = [self._bread @ pull.score for pull in self._pulls]
        pairs = zip(maps, self._pulls, strict=True)
        return np.array([each @ pull.covariance @ each.T for each, pull in pairs])

    @cached_property
    def _scales_and_dof(self) -> tuple[Array, Array]:
        """The scale of each threshold's D(t), and Satterthwaite's dof for it."""
        parts = self._parts.diagonal(axis1=1, axis2=2)
        variances, breads = parts.sum(axis=0), self._bread.diagonal()
        known = (breads > 0) & (variances > 0)
        shares = parts / np.where(known, variances, 1.0)
        spread = (shares**2 / [pull.dof for pull in self._pulls]).sum(axis=0)
        scales = np.where(
            breads > 0, variances / np.where(breads > 0, breads, 1), np.inf
        )
        return scales, 1 / np.where(known, spread, 1.0)

    def variances(self, group: int, rows: Array, level: int = 0) -> Array:
        """Return the variances of combinations of one group's coordinates."""
        result, pull = self.results[group], self._pulls[group]
        layout, total = result.layout, self._parts.sum(axis=0)
        moved = pull.follow * pull.changes
        own = np.eye(layout.n_coordinates) - pull.follow @ layout.step_rows
        own += moved @ self._bread @ pull.score
        covariance = own @ pull.covariance @ own.T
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

    def reach(self, index: int) -> tuple[float, float]:
        return self._problem.reach(self._fit.thresholds.size, index)

    def hulls(self, confidence: float) -> Array:
        """Return each shared threshold's interval: the hull of D(t) <= q^2."""
        if confidence not in self._hulls:
            scales, dof = self._scales_and_dof
            allowances = student_quantile(confidence, dof) ** 2 * scales
            hulls = self._fit.thresholds[:, None].repeat(2, axis=1)
            for index, allowance in zip(self._estimated, allowances, strict=True):
                hulls[index] = self._hull(index, self._fit.loss + allowance)
            self._hulls[confidence] = hulls
        return self._hulls[confidence]

    def _hull(self, index: int, cutoff: float) -> list[float]:
        """Probe the range and the groups' own thresholds, then find the crossings."""
        problem, best = self._problem, self._fit
        estimate, (low, high) = best.thresholds[index], self.reach(index)
        excesses = {float(estimate): best.loss - cutoff}

        def excess(place: float) -> float:
            if place not in excesses:
                thresholds = best.thresholds.copy()
                thresholds[index] = place
                allowed = problem.admitted(thresholds, index)
                assert allowed is not None
                fit = settle(problem, problem.solve(allowed, best), index)
                excesses[place] = fit.loss - cutoff
            return excesses[place]

        n_probes = _N_PROBES if len(self._estimated) == 1 else _N_PROBES_AMONG_MANY
        own = [each.solution.thresholds[0, index] for each in self._own[:_MOST_STARTS]]
        probes = np.union1d(np.linspace(low, high, n_probes), [estimate, *own])
        probes = probes[(low <= probes) & (probes <= high)].tolist()
        ends = []
        for inward in (probes, probes[::-1]):
            first = next(k for k, place in enumerate(inward) if excess(place) <= 0)
            outside, inside = inward[max(first - 1, 0)], inward[first]
            ends.append(
                find_crossing(excess, inside, outside, 1e-6) if first else inside
            )
        return ends

    def of_group(self, group: int) -> ThresholdUncertainty:
        return ThresholdUncertainty(
            lambda level, index, confidence: self.hulls(confidence)[index],
            lambda level, least, most: self._envelope(group, least, most),
        )

    def _envelope(self, group: int, least: float, most: float) -> Envelope | None:
        """Return a group's fits over the thresholds that all groups leave open."""
        result = self.results[group]
        if sandwich_with_split_ties(result)[0].dof <= 0:
            return None
        if most not in self._tables:
            self._tables[most] = _Tables(self.results, self._weights, self.hulls(most))
        scales, dof = self._scales_and_dof
        table = _GroupsTable(self._tables[most], group)
        found = Envelope(result, 0, table, scales.max(), dof.min(), least, most)
        return found if found.is_identified else None


class _Tables:
    """Every group's table of moves, over the same places."""

    def __init__(self, results: list[Result], weights: Array, hulls: Array) -> None:
        first = results[0]
        places = lattice(
            first.rows(), list(hulls[:, None]), first.solution.thresholds[0]
        )
        self.tables = [
            MoveTable(
                shared_threshold_fits(x)[0],
                score_variances(x),
                places,
                x.layout.estimated,
            )
            for x in results
        ]
        self._weights = weights
        self._excesses: dict[bytes, Array] = {}

    def excess(self, choices: Array) -> Array:
        key = choices.tobytes()
        if key not in self._excesses:
            excesses = [table.moves(choices).excess for table in self.tables]
            self._excesses[key] = self._weights @ excesses
        return self._excesses[key]


class _GroupsTable(MoveTable):
    """One group's table, in which a move costs what it costs all groups together.

    The group's own pull says little of the shared thresholds, and is left out.
    """

    def __init__(self, tables: _Tables, group: int) -> None:
        vars(self).update(vars(tables.tables[group]))
        self._tables = tables

    def moves(self, choices: Array) -> Moves:
        own = super().moves(choices)
        (level,) = own.levels
        without_pull = level._replace(
            static_with_score=0 * level.static_with_score,
            moving_with_score=0 * level.moving_with_score,
        )
        excess = self._tables.excess(choices)
        return replace(own, excess=excess, scale=0 * own.scale, levels=[without_pull])
