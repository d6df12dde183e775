"""The profile of one threshold among several: the others are refitted around it."""

from dataclasses import replace

import numpy as np

from ctexpectile._solver.crossing import find_crossing
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.several.descent import descend, rivals, settle
from ctexpectile._typing import Array


def held_fit(
    problem: Problem, region: Region, fit: Fit, index: int, threshold: float
) -> Fit | None:
    """Hold one threshold and refit the rest. ``None`` if they are left no room."""
    thresholds = fit.thresholds.copy()
    thresholds[index] = threshold
    if region.fixed or thresholds.size == 1:
        return problem.solve(np.sort(thresholds), fit)
    thresholds = region.made_way(problem.sample, thresholds, index)
    if np.delete(
        thresholds.clip(*region.ends(thresholds.size).T) != thresholds, index
    ).any():
        return None
    return settle(problem, region.without_grid(), problem.solve(thresholds, fit), index)


class Walk:
    """The positions of one threshold whose profile loss is at most a cutoff.

    No bound covers the other thresholds' moves. So from the estimate and from each
    rival minimum, it steps outward until the loss has twice been above the cutoff, and
    then finds the crossings.
    """

    def __init__(
        self, problem: Problem, region: Region, fit: Fit, index: int, cutoff: float
    ) -> None:
        self._problem = problem
        self._region = region.without_grid()
        self._fit = fit
        self._index = index
        self._cutoff = cutoff
        self._reach = region.reach(problem.sample, fit.thresholds.size, index)
        self._seen: dict[float, Fit] = {}

    def _note(self, fit: Fit) -> None:
        threshold = float(fit.thresholds[self._index])
        if threshold not in self._seen or fit.loss < self._seen[threshold].loss:
            # Residuals are as long as the data, so every fit borrows one set.
            self._seen[threshold] = replace(fit, residuals=self._fit.residuals)

    def _excess(self, threshold: float) -> float:
        if threshold not in self._seen:
            nearest = min(self._seen, key=lambda seen: abs(seen - threshold))
            fit = held_fit(
                self._problem, self._region, self._seen[nearest], self._index, threshold
            )
            assert fit is not None
            self._note(fit)
        return self._seen[threshold].loss - self._cutoff

    def _explore(self, seed: Fit) -> None:
        self._note(seed)
        low, high = self._reach
        stride = (high - low) / np.sqrt(self._problem.sample.n_observations) / 4
        for direction, end in ((-1.0, low), (1.0, high)):
            place = float(seed.thresholds[self._index])
            step = stride
            misses = 0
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
        """Return the set's disjoint pieces, of shape (m, 2)."""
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
            ends.append(find_crossing(self._excess, places[k], places[k + 1], 1e-4))
        if inside[-1]:
            ends.append(places[-1])
        return np.reshape(ends, (-1, 2))
