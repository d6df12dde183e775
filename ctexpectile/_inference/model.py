"""A fitted model as arrays, and its translation into the paper's parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctexpectile._solver.design import build_design, segment_slopes, slope_changes
from ctexpectile._solver.optimise import Solution
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Centring, Sample
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters as they were when it was fitted."""

    taus: tuple[float, ...]
    flat: str | None
    tol: float
    max_iter: int
    cov_type: str
    shared: bool = False
    non_crossing: bool = False

    def problem(self, sample: Sample, level_weights: Array | None = None) -> Problem:
        shares = (
            (1.0,) * len(self.taus) if level_weights is None else tuple(level_weights)
        )
        return Problem(sample, self.taus, self.flat, self.tol, self.max_iter, shares)


@dataclass(frozen=True)
class Model:
    """Everything that prediction and inference need.

    Inference works in local coordinates, which are well conditioned wherever x
    lies: a level's design coefficients, then the coefficient of a step
    ``1{x > t}`` at each estimated threshold. Moving t by d adds a step of
    ``-slope_change * d``.
    """

    settings: Settings
    region: Region
    centring: Centring
    origin: float
    n_covariates: int  # aliased ones included
    solution: Solution
    sample: Sample | None

    @property
    def n_levels(self) -> int:
        return len(self.settings.taus)

    @property
    def n_thresholds(self) -> int:
        return int(self.solution.thresholds.shape[1])

    @property
    def n_steps(self) -> int:
        """The number of thresholds that were estimated."""
        return 0 if self.region.fixed else self.n_thresholds

    @property
    def slope_changes(self) -> Array:
        return slope_changes(self.solution.coef, self.n_thresholds, self.settings.flat)

    def problem(self) -> Problem:
        assert self.sample is not None
        return self.settings.problem(self.sample, self.solution.level_weights)

    def groups(self) -> list[tuple[Problem, Fit]]:
        """Return the problem and fit of each set of levels that share thresholds."""
        problem, solution = self.problem(), self.solution
        if self.settings.shared:
            return [(problem, problem.evaluate(solution.thresholds[0], solution.coef))]
        return [
            (own, own.evaluate(solution.thresholds[level], solution.coef[level, None]))
            for level, own in enumerate(map(problem.level, range(self.n_levels)))
        ]

    def design(
        self,
        x: Array,
        z: Array,
        thresholds: Array,
        steps: Array | tuple[float, ...] = (),
    ) -> Array:
        """Return the design at new rows, whose covariates are as the user gave them."""
        centred = z[self.centring.kept] - self.centring.z[:, None]
        return build_design(
            x, centred, thresholds, self.settings.flat, self.origin, steps
        )

    def predict(self, x: Array, z: Array) -> Array:
        """Return each level's curve, of shape (n_levels, n)."""
        levels = zip(self.solution.thresholds, self.solution.coef, strict=True)
        curves = [coef @ self.design(x, z, thresholds) for thresholds, coef in levels]
        return np.array(curves) + self.centring.y

    def linear_map(self, level: int) -> Array:
        """Return the derivatives, in local coordinates, of ``reported``."""
        count, thresholds = self.n_thresholds, self.solution.thresholds[level]
        size = self.solution.coef.shape[1]
        identity = np.eye(size, size + self.n_steps)
        slopes = segment_slopes(identity.T, count, self.settings.flat).T
        effects = np.zeros((self.n_covariates, identity.shape[1]))
        effects[self.centring.kept] = identity[size - self.centring.kept.size :]
        intercept = (
            identity[0]
            - slopes[0] * (thresholds[0] if count else self.origin)
            - self.centring.z @ effects[self.centring.kept]
        )
        changes = slopes[1:] - slopes[:-1]
        moves = np.zeros_like(changes)
        for k in range(self.n_steps):
            change = changes[k, :size] @ self.solution.coef[level]
            moves[k, size + k] = -1 / change if change else np.nan
        return np.vstack([intercept, slopes[0], changes, effects, moves, slopes[1:]])

    @property
    def n_params(self) -> int:
        return 2 + 2 * self.n_thresholds + self.n_covariates

    @property
    def threshold_rows(self) -> slice:
        return slice(self.n_params - self.n_thresholds, self.n_params)

    @property
    def aliased_rows(self) -> Array:
        aliased = np.ones(self.n_covariates, dtype=bool)
        aliased[self.centring.kept] = False
        return 2 + self.n_thresholds + aliased.nonzero()[0]

    def reported(self) -> Array:
        """Return, per level, the paper's parameters and then the later slopes."""
        coef = self.solution.coef
        values = np.array(
            [self.linear_map(i)[:, : each.size] @ each for i, each in enumerate(coef)]
        )
        values[:, 0] += self.centring.y
        values[:, self.threshold_rows] = self.solution.thresholds
        return values


def central_level(taus: Array) -> int:
    """Return the position of the level nearest 0.5; the lower level wins a tie."""
    return int(abs(taus - 0.5).round(12).argmin())


def to_plain(value: Any) -> Any:
    """Turn nested dataclasses into dictionaries, so that no pickle names them."""
    names = getattr(value, "__dataclass_fields__", None)
    if names is None:
        return value
    return {name: to_plain(getattr(value, name)) for name in names}


def model_from_plain(plain: dict[str, Any]) -> Model:
    """Undo ``to_plain``."""
    return Model(
        Settings(**plain["settings"]),
        Region(**plain["region"]),
        Centring(**plain["centring"]),
        plain["origin"],
        plain["n_covariates"],
        Solution(**plain["solution"]),
        plain["sample"] and Sample(**plain["sample"]),
    )
