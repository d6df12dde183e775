"""One model's parameters: their names, their indices, and their coordinates.

Users see the paper's *parameters*, and the work is done in the *coordinates* of
``_model/shape.py``. No module but these two knows the order of either. A function that
takes ``coef`` also takes whole coordinates, which end with a step for each estimated
bend.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._model.matrix import Covariates, Matrix, shifted
from ctexpectile._model.shape import NO_THRESHOLDS, Parts, Segments, Shape
from ctexpectile._typing import Array


def name_of(column: str, kind: str, index: int) -> str:
    """Name a quantity of a column's curve, such as "age: slope 2" for index 1."""
    return f"{column}: {kind} {index + 1}"


@dataclass(frozen=True)
class Centring:
    """What is taken from y and the covariates before the solver sees them."""

    y: float
    z: Array  # for each covariate that is kept; 0 for a dummy that stays a code
    kept: Array  # their indices among all the covariates
    n_covariates: int  # aliased ones included


class Indices(NamedTuple):
    """The index of each quantity in the array that ``Layout.reported`` returns.

    The first ``n_params`` are the paper's theta: the intercept, the first slope, the
    slope changes, the covariates' effects, any jumps and the thresholds. The later
    slopes follow.
    """

    intercept: int
    slopes: list[int]
    changes: list[int]
    effects: list[int]
    jumps: list[int]
    thresholds: list[int]
    n_params: int
    size: int


@dataclass(frozen=True)
class Layout:
    """One model: a shape, with its number of thresholds and its covariates."""

    shape: Shape
    n_thresholds: int
    free_thresholds: list[int]  # indices of the thresholds that are not fixed
    centring: Centring
    origin: float  # the x at which a curve without thresholds has its height

    @cached_property
    def n_coef(self) -> int:
        """The number of variables in the design."""
        n_of_curve = self.shape.n_heights + len(self.segments.free)
        n_jumps = self.shape.n_jumps(self.n_thresholds)
        return n_of_curve + n_jumps + self.centring.kept.size

    @property
    def estimated_bends(self) -> list[int]:
        """Indices of the estimated bends. Each has a step in the Jacobian."""
        return [] if self.shape.jumps else self.free_thresholds

    @property
    def corners(self) -> list[int]:
        """Indices of the estimated thresholds at which the curve has no derivative."""
        return self.estimated_bends

    @property
    def estimated_jumps(self) -> list[int]:
        """Indices of the estimated jumps.

        A jump's position has a confidence set, but no standard error.
        """
        return self.free_thresholds if self.shape.jumps else []

    @property
    def n_steps(self) -> int:
        return len(self.estimated_bends)

    @property
    def segments(self) -> Segments:
        return self.shape.segments(self.n_thresholds)

    @property
    def n_coordinates(self) -> int:
        return self.n_coef + self.n_steps

    @property
    def step_rows(self) -> Array:
        """The rows that pick each step's coefficient out of the coordinates."""
        return np.eye(self.n_coordinates)[self.n_coef :]

    @cached_property
    def indices(self) -> Indices:
        count = self.n_thresholds
        first_effect = 2 + count
        first_jump = first_effect + self.centring.n_covariates
        first_threshold = first_jump + self.shape.n_jumps(count)
        n_params = first_threshold + count
        return Indices(
            intercept=0,
            slopes=[1, *range(n_params, n_params + count)],
            changes=list(range(2, first_effect)),
            effects=list(range(first_effect, first_jump)),
            jumps=list(range(first_jump, first_threshold)),
            thresholds=list(range(first_threshold, n_params)),
            n_params=n_params,
            size=n_params + count,
        )

    @property
    def aliased(self) -> list[int]:
        """The indices of the covariates that add nothing to those before them."""
        kept = set(self.centring.kept.tolist())
        return [index for j, index in enumerate(self.indices.effects) if j not in kept]

    def names(self, x_name: str, covariate_names: list[str]) -> list[str]:
        """Return the name of each reported quantity."""
        indices = self.indices
        names = dict(zip(indices.effects, covariate_names, strict=True))
        names[indices.intercept] = "intercept"
        for kind, of_kind in (
            ("slope", indices.slopes),
            ("slope change", indices.changes),
            ("jump", indices.jumps),
            ("threshold", indices.thresholds),
        ):
            for k, index in enumerate(of_kind):
                names[index] = name_of(x_name, kind, k)
        return [names[index] for index in range(indices.size)]

    def design(
        self, x: Array, z: Array, thresholds: Array, steps: Array = NO_THRESHOLDS
    ) -> Array:
        """Return the design at rows whose covariates are as the user gave them."""
        return self.shape.design(x, self._centred(z), thresholds, self.origin, steps)

    def curve(self, x: Array, z: Matrix, thresholds: Array, coef: Array) -> Array:
        """Return the curve in the units of y, for covariates as the user gave them.

        For m choices of thresholds at once, ``thresholds`` has the shape (m, K), and
        ``coef`` (m, r, P). Then ``x`` may have a row for each choice, and the result
        has the shape (m, r, n). A point on a bend gets half of any step there.
        """
        height, slopes, effects, jumps = self.split(coef)
        x, bends = x[..., None, :], thresholds[..., None]
        infinity = np.full((*thresholds.shape[:-1], 1, 1), np.inf)
        lows = np.concatenate([-infinity, bends], axis=-2)
        highs = np.concatenate([bends, infinity], axis=-2)
        anchor = np.asarray(self._anchor(thresholds))[..., None, None]
        values = slopes @ (x.clip(lows, highs) - anchor.clip(lows, highs))
        if effects.size:
            values += effects @ self._centred(z)
        if self.shape.jumps:
            values += jumps @ (1.0 * (x >= bends))
        if coef[..., self.n_coef :].any():
            is_past = np.heaviside(x - bends, 0.5) - (anchor > bends)
            values += self._steps(coef) @ is_past
        values += height[..., None]
        values += self.centring.y
        return np.asarray(values)

    def turns(self, thresholds: Array, coef: Array) -> Array:
        """Return values of x between which one curve is continuous and monotone."""
        if not self.shape.jumps:
            return thresholds
        return np.union1d(thresholds, np.nextafter(thresholds, -np.inf))

    def _anchor(self, thresholds: Array) -> Array | float:
        """Return the x from which the segments' variables are measured."""
        if self.shape.through is not None:
            return self.shape.through[0]
        return thresholds[..., 0] if self.n_thresholds else self.origin

    def _steps(self, coef: Array) -> Array:
        """Return each threshold's step, which is 0 unless ``coef`` ends with steps."""
        steps = np.zeros((*coef.shape[:-1], self.n_thresholds))
        if coef.shape[-1] > self.n_coef:
            steps[..., self.estimated_bends] = coef[..., self.n_coef :]
        return steps

    def _centred(self, z: Covariates) -> Covariates:
        return shifted(z[self.centring.kept], -self.centring.z)

    def split(self, coef: Array) -> Parts:
        return self.shape.split(coef[..., : self.n_coef], self.n_thresholds)

    def slope_changes(self, coef: Array) -> Array:
        return self.shape.slope_changes(coef, self.n_thresholds)

    def reported(self, thresholds: Array, coef: Array) -> Array:
        """Return the reported quantities, for any leading axes that both share."""
        values = self._linear(thresholds, self.split(coef))
        values[..., self.indices.intercept] += self.centring.y
        for pivot in self.shape.pivots:
            before_pivot = self._steps(coef) * (pivot > thresholds)
            values[..., self.indices.intercept] -= before_pivot.sum(axis=-1)
        values[..., self.indices.thresholds] = thresholds
        return values

    def segment_intercepts(self, thresholds: Array, coef: Array) -> Array:
        """Return each segment's own intercept, with leading axes as in ``reported``."""
        values = self.reported(thresholds, coef)
        drops = values[..., self.indices.changes] * thresholds - self._steps(coef)
        if self.shape.jumps:
            drops -= values[..., self.indices.jumps]
        first = values[..., [self.indices.intercept]]
        return np.concatenate([first, first - drops.cumsum(axis=-1)], axis=-1)

    def values_at_thresholds(self, thresholds: Array, coef: Array) -> Array:
        """Return the curve just before each threshold, at covariates of 0."""
        z = np.zeros((self.centring.n_covariates, self.n_thresholds))
        values = self.curve(thresholds, z, thresholds, coef)
        return values - self.split(coef).jumps if self.shape.jumps else values

    def _linear(self, thresholds: Array, parts: Parts) -> Array:
        """Return the part of ``reported`` that is linear in the coefficients."""
        indices, centring = self.indices, self.centring
        height, slopes, effects, jumps = parts
        changes = slopes[..., 1:] - slopes[..., :-1]
        values = np.zeros((*slopes.shape[:-1], indices.size))
        anchor = self._anchor(thresholds)
        if self.shape.through is not None:
            height = -(changes * np.maximum(anchor - thresholds, 0.0)).sum(axis=-1)
        values[..., indices.intercept] = (
            height - slopes[..., 0] * anchor - effects @ centring.z
        )
        values[..., indices.slopes] = slopes
        values[..., indices.changes] = changes
        values[..., indices.jumps] = jumps
        values[..., [indices.effects[j] for j in centring.kept]] = effects
        return values

    def coefficient_rows(self, thresholds: Array) -> Array:
        """Return the derivatives of the reported quantities in the coordinates.

        The thresholds' rows are 0. ``derivatives`` fills those in.
        """
        rows = np.zeros((self.indices.size, self.n_coordinates))
        rates = self.shape.rates(self.n_thresholds, self.n_coef)
        rows[:, : self.n_coef] = self._linear(thresholds, rates).T
        for pivot in self.shape.pivots:
            passed = pivot > thresholds[self.estimated_bends]
            rows[self.indices.intercept, self.n_coef :] = -1.0 * passed
        return rows

    def derivatives(self, thresholds: Array, coef: Array) -> Array:
        """Return the derivatives of one curve's ``reported``, in the coordinates.

        A threshold's row is NaN if its slope does not change, or if it is an estimated
        jump's.
        """
        rows = self.coefficient_rows(thresholds)
        changes = self.slope_changes(coef)
        for step, k in enumerate(self.estimated_bends, self.n_coef):
            move = -1 / changes[k] if changes[k] else np.nan
            rows[self.indices.thresholds[k], step] = move
        rows[[self.indices.thresholds[k] for k in self.estimated_jumps]] = np.nan
        return rows

    def clip(self, intervals: Array) -> Array:
        """Confine intervals for ``reported`` to what the slopes' bounds allow."""
        indices = self.indices
        bounds = np.array(self.segments.bounds)
        limits = np.tile([-np.inf, np.inf], (indices.size, 1))
        limits[indices.slopes] = bounds
        limits[indices.changes] = bounds[1:] - bounds[:-1, ::-1]
        if not self.shape.can_bend:
            limits[indices.changes] = 0.0
        return intervals.clip(limits[:, :1], limits[:, 1:])
