"""The profile loss of a threshold, and the confidence set that it gives."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ctexpectile._inference.model import Model
from ctexpectile._inference.sandwich import Sandwich, wald_intervals
from ctexpectile._solver.grid import losses_at
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.several import descend, rivals, settle
from ctexpectile._solver.sublevel import sublevel_set
from ctexpectile._typing import Array


@dataclass(frozen=True)
class ConfidenceSet:
    """The positions of one threshold whose profile loss is at most the cutoff."""

    pieces: Array  # (m, 2)
    cutoff: float
    reach: tuple[float, float]  # the positions that were open to it
    finished: bool = True

    @property
    def hull(self) -> Array:
        return self.pieces[[0, -1], [0, 1]]

    @property
    def open_ends(self) -> Array:
        """Whether the range, not the data, ends the set on the left and the right."""
        return np.asarray(self.hull == self.reach)


def _continuous(region: Region) -> Region:
    return replace(region, candidates=None)


def held_fit(
    problem: Problem, region: Region, fit: Fit, index: int, threshold: float
) -> Fit | None:
    """Hold one threshold and refit the rest. ``None`` if they are left no room."""
    thresholds = fit.thresholds.copy()
    thresholds[index] = threshold
    if region.fixed or thresholds.size == 1:
        return problem.solve(np.sort(thresholds), fit)
    thresholds = region.made_way(problem.sample, thresholds, index)
    others = np.delete(thresholds, index)
    if others[0] < region.low or others[-1] > region.high:
        return None
    return settle(problem, _continuous(region), problem.solve(thresholds, fit), index)


def profile_losses(
    model: Model, values: Array, index: int, n_jobs: int | None, group: int | None
) -> Array:
    """Return each level's least mean loss with one threshold held at each value.

    ``group`` confines the result to one of ``model.groups()``.
    """
    curves, groups = [], model.groups()
    for problem, fit in groups if group is None else [groups[group]]:
        sample = problem.sample
        # Beyond the data a hinge is a straight line, as it is at their end.
        inside = values.clip(sample.x[0], sample.x[-1])
        if model.n_thresholds == 1:
            losses = losses_at(problem, inside[:, None], n_jobs)
        else:
            fits = (
                held_fit(problem, model.region, fit, index, each) for each in inside
            )
            missing = np.full(len(problem.taus), np.inf)
            losses = np.array(
                [missing if each is None else each.losses for each in fits]
            )
        curves.append(
            losses.reshape(values.size, len(problem.taus)).T / sample.total_weight
        )
    return np.vstack(curves)


def confidence_sets(
    model: Model, estimate: Sandwich, level: float, indices: range
) -> list[list[ConfidenceSet]]:
    """Return the set of each threshold in ``indices``, for each level."""
    sets = []
    for first, (problem, fit) in enumerate(model.groups()):
        if model.solution.binding.any():
            fit = problem.solve(fit.thresholds, fit)
        own = []
        for index in indices:
            allowance = 0.0
            if model.n_steps:
                step = np.eye(fit.coef.shape[1] + model.n_steps)[
                    fit.coef.shape[1] + index
                ]
                quantile = estimate.quantile(level, estimate.step_dof[first, index])
                allowance = quantile**2 * estimate.scales(step[None], first)[0]
            own.append(confidence_set(problem, model.region, fit, index, allowance))
        sets += [own] * len(problem.taus)
    return sets


def profile_intervals(
    model: Model, estimate: Sandwich, level: float
) -> tuple[Array, list[list[ConfidenceSet]]]:
    """Return Wald intervals, with each threshold's replaced by its set's hull."""
    intervals = wald_intervals(model, estimate, level)
    sets = confidence_sets(model, estimate, level, range(model.n_thresholds))
    hulls = [[found.hull for found in own] for own in sets]
    intervals[:, model.threshold_rows] = np.reshape(
        hulls, (len(sets), model.n_thresholds, 2)
    )
    return intervals, sets


def confidence_set(
    problem: Problem, region: Region, fit: Fit, index: int, allowance: float
) -> ConfidenceSet:
    """Return the positions at which the loss exceeds the fit's by at most so much."""
    sample, point = problem.sample, np.full((1, 2), fit.thresholds[index])
    if region.fixed:
        return ConfidenceSet(point, fit.loss, (-np.inf, np.inf))
    reach = region.reach(sample, fit.thresholds.size, index)
    cutoff = fit.loss + allowance
    if np.isnan(allowance):  # With no degrees of freedom, nothing is ruled out.
        return ConfidenceSet(np.array([reach]), np.inf, reach)
    if problem.is_perfect(fit):
        return _perfect_set(problem, region, fit, index, reach)
    if fit.thresholds.size == 1:
        pieces, finished = sublevel_set(problem, fit, *reach, cutoff)
        return ConfidenceSet(pieces, cutoff, reach, finished)
    return ConfidenceSet(
        _Walk(problem, region, fit, index, cutoff).pieces(), cutoff, reach
    )


def _perfect_set(
    problem: Problem, region: Region, fit: Fit, index: int, reach: tuple[float, float]
) -> ConfidenceSet:
    """On noise-free data, widen the estimate to where the fit stays perfect."""
    x, threshold = problem.sample.x, fit.thresholds[index]
    below = x.take(x.searchsorted(threshold) - 1, mode="clip")
    above = x.take(x.searchsorted(threshold, "right"), mode="clip")
    ends = [threshold]
    for place in np.clip([below, above, *reach], *reach):
        moved = held_fit(problem, region, fit, index, place)
        if moved is not None and problem.is_perfect(moved):
            ends.append(place)
    return ConfidenceSet(
        np.array([[min(ends), max(ends)]]), problem.sample.loss_floor, reach
    )


class _Walk:
    """The set for one of several thresholds, where no bound covers the others' moves.

    From the estimate and from each rival minimum, it steps outward until the loss
    has twice been above the cutoff, and then finds the crossings.
    """

    def __init__(
        self, problem: Problem, region: Region, fit: Fit, index: int, cutoff: float
    ) -> None:
        self._problem, self._region = problem, _continuous(region)
        self._fit, self._index, self._cutoff = fit, index, cutoff
        self._reach = region.reach(problem.sample, fit.thresholds.size, index)
        self._seen: dict[float, tuple[float, Fit]] = {}

    def _note(self, fit: Fit) -> None:
        threshold = float(fit.thresholds[self._index])
        if threshold not in self._seen or fit.loss < self._seen[threshold][0]:
            # Residuals are as long as the data, so every fit borrows one set.
            self._seen[threshold] = (
                fit.loss,
                replace(fit, residuals=self._fit.residuals),
            )

    def _excess(self, threshold: float) -> float:
        if threshold not in self._seen:
            nearest = self._seen[
                min(self._seen, key=lambda seen: abs(seen - threshold))
            ]
            fit = held_fit(
                self._problem, self._region, nearest[1], self._index, threshold
            )
            assert fit is not None
            self._note(fit)
        return self._seen[threshold][0] - self._cutoff

    def _explore(self, seed: Fit) -> None:
        self._note(seed)
        low, high = self._reach
        stride = (high - low) / np.sqrt(self._problem.sample.n_observations) / 4
        for direction, end in ((-1.0, low), (1.0, high)):
            place, step, misses = float(seed.thresholds[self._index]), stride, 0
            while place != end and misses < 2:
                place = min(max(place + direction * step, low), high)
                misses = misses + 1 if self._excess(place) > 0 else 0
                step = min(1.5 * step, max((high - low) / 16, stride))

    def _is_covered(self, threshold: float) -> bool:
        places = sorted(self._seen)
        after = int(np.searchsorted(places, threshold))
        return all(
            self._excess(place) <= 0 for place in places[max(after - 1, 0) : after + 1]
        )

    def pieces(self) -> Array:
        problem, region = self._problem, self._region
        self._explore(self._fit)
        for start in rivals(problem, region, self._fit, self._cutoff):
            if not self._is_covered(start[self._index]):
                rival = descend(problem, region, problem.solve(start, self._fit))
                if rival.loss <= self._cutoff:
                    self._explore(rival)
        places = sorted(self._seen)
        inside = [self._excess(place) <= 0 for place in places]
        ends = places[:1] if inside[0] else []
        for k in np.flatnonzero(np.diff(inside)):
            low, width = places[k], places[k + 1] - places[k]
            ends.append(low + width * self._crossing(low, places[k + 1]))
        return np.reshape(ends + places[-1:] if inside[-1] else ends, (-1, 2))

    def _crossing(self, low: float, high: float) -> float:
        def excess(share: float) -> float:
            return self._excess(high if share == 1 else low + share * (high - low))

        return float(brentq(excess, 0.0, 1.0, xtol=1e-4))
