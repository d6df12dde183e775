"""The local search for thresholds under the non-crossing constraints."""

import numpy as np
from scipy.optimize import minimize

from ctexpectile._progress import bar
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.levels.ordered import OrderedCurves, OrderedFit
from ctexpectile._solver.region import Region
from ctexpectile._typing import Array

# Evenly spaced restarts for each threshold (four times as many from a grid). More can
# find a narrower local minimum, and each costs a fit or two.
_N_RESTARTS = 16
# Rounds of restarts. More take time, and help only if the last round found a gain.
_MAX_ROUNDS = 4
# Constrained fits in one run of L-BFGS-B. More take time, and polish the thresholds
# further.
_MAX_EVALUATIONS = 60
# The relative gain for which a restart is accepted. A smaller one would spend whole
# rounds on the solver's own error.
_LEAST_GAIN = 1e-7


def uncross(
    curves: OrderedCurves, region: Region, starts: list[Array], free_losses: Array
) -> OrderedFit:
    """Return the best non-crossing fit that a local search of the thresholds finds.

    It alternates L-BFGS-B in all thresholds with restarts of one level at a time. A
    start has a row of thresholds for each level, or one row for all of them. The first
    start and ``free_losses`` belong to the unconstrained fit.
    """
    search = _Search(curves, region, starts[0], free_losses)
    best = search.solve(starts[0], None)
    if region.fixed or starts[0].size == 0:
        return best
    fits = [best, *(search.solve(start, best) for start in starts[1:])]
    best = min(map(search.refine, fits), key=lambda fit: fit.loss)
    for _ in range(_MAX_ROUNDS):
        restarted = search.restart(best)
        if restarted is best:
            break
        best = search.refine(restarted)
    return best


class _Search:
    def __init__(
        self, curves: OrderedCurves, region: Region, free: Array, free_losses: Array
    ) -> None:
        self._curves = curves
        self._region = region
        self._free = free
        self._problem = problem = curves.problem
        self._feasible = FeasibleSet(region, problem.shape, problem.sample)
        self._free_losses = free_losses * problem.level_weights
        self._excesses: dict[tuple[float, ...], float] = {}

    def solve(self, thresholds: Array, start: OrderedFit | None) -> OrderedFit:
        repeats = len(self._problem.taus) // len(thresholds)
        return self._curves.solve(thresholds.repeat(repeats, axis=0), start)

    def _admits(self, thresholds: Array) -> bool:
        return bool(self._feasible.contains(thresholds).all())

    def refine(self, fit: OrderedFit) -> OrderedFit:
        """Run L-BFGS-B on the constrained loss, and keep the best fit it visits."""
        region, sample = self._region, self._problem.sample
        start = fit.thresholds[: len(self._free)]
        if region.candidates is not None or region.low == region.high:
            return fit
        if not 0 < fit.loss < np.inf:
            return fit
        ranges = self._feasible.conditional_ranges(start)
        # Neighbours move at once, so each may use only half the room between them.
        ranges[:, 1:, 0] = (ranges[:, 1:, 0] + start[:, 1:]) / 2
        ranges[:, :-1, 1] = (ranges[:, :-1, 1] + start[:, :-1]) / 2
        step = (region.high - region.low) / np.sqrt(sample.total_weight) / 4
        unit = fit.loss / sample.total_weight
        best = fit

        def objective(offsets: Array) -> tuple[float, Array]:
            nonlocal best
            thresholds = start + step * offsets.reshape(start.shape)
            thresholds = thresholds.clip(ranges[..., 0], ranges[..., 1])
            trial = self.solve(thresholds, best)
            if trial.loss < best.loss and self._admits(thresholds):
                best = trial
            gradient = trial.gradient.reshape(-1, *start.shape).sum(axis=0)
            if trial.loss == np.inf:
                return 2 * fit.loss / unit, np.zeros(start.size)
            return trial.loss / unit, gradient.ravel() * step / unit

        minimize(
            objective,
            np.zeros(start.size),
            jac=True,
            method="L-BFGS-B",
            bounds=((ranges - start[..., None]) / step).reshape(-1, 2),
            options={"maxfun": _MAX_EVALUATIONS, "maxls": 8, "ftol": 1e-9},
        )
        return best

    def restart(self, fit: OrderedFit) -> OrderedFit:
        """Try distant thresholds for each level in turn, and keep any that gain."""
        with bar(len(self._free), "keeping the order") as advance:
            for level in range(len(self._free)):
                fit = self._restart_level(fit, level)
                advance(1)
        return fit

    def _restart_level(self, fit: OrderedFit, level: int) -> OrderedFit:
        """Try one level's restarts, except those that cannot gain.

        A restart cannot gain if it costs more without the constraints than they cost
        now.
        """
        for row in self._restart_points(fit.thresholds[: len(self._free)], level):
            constraint_cost = fit.loss - self._free_losses.sum()
            if (
                not self._admits(row[None])
                or self._excess(level, row) >= constraint_cost
            ):
                continue
            thresholds = fit.thresholds[: len(self._free)].copy()
            thresholds[level] = row
            trial = self.solve(thresholds, fit)
            if trial.loss < fit.loss * (1 - _LEAST_GAIN):
                fit = trial
        return fit

    def _restart_points(self, thresholds: Array, level: int) -> list[Array]:
        """Return other thresholds for one level to try.

        They are its unconstrained ones, its neighbours', and its present ones with one
        replaced by a point of a grid.
        """
        region = self._region
        present = thresholds[level]
        rows = [self._free[level], *thresholds[max(level - 1, 0) : level + 2]]
        for k, threshold in enumerate(present):
            if region.candidates is None:
                positions = np.linspace(region.low, region.high, _N_RESTARTS)
            else:
                pool = region.candidates
                near = pool.take(
                    pool.searchsorted(threshold) + np.arange(-2, 3), mode="clip"
                )
                positions = np.union1d(
                    pool[:: -(-pool.size // (4 * _N_RESTARTS))], near
                )
            rows += [
                np.sort(np.append(np.delete(present, k), position))
                for position in positions
            ]
        return [row for row in rows if (row != present).any()]

    def _excess(self, level: int, row: Array) -> float:
        """Return the excess loss of these thresholds without the constraints."""
        key = (level, *row)
        problem = self._problem
        if key not in self._excesses:
            if len(self._free) == 1:
                excess = problem.solve(row).loss - self._free_losses.sum()
            else:
                loss = (
                    problem.level(level).solve(row).loss * problem.level_weights[level]
                )
                excess = loss - self._free_losses[level]
            self._excesses[key] = excess
        return self._excesses[key]
