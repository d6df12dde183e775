"""One model's parameters: their names, their places, and their coordinates.

Users see the paper's *parameters*, and the work is done in the *coordinates* of
``_shape.py``. No module but these two knows the order of either.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._matrix import Covariates, Matrix, shifted
from ctexpectile._shape import NO_THRESHOLDS, Parts, Segments, Shape
from ctexpectile._typing import Array


def name_of(column: str, kind: str, index: int) -> str:
    """Name a quantity of a column's curve, such as "age: slope 2" for index 1."""
    return f"{column}: {kind} {index + 1}"


@dataclass(frozen=True)
class Centring:
    """What is taken from y and the covariates before the solver sees them."""

    y: float
    z: Array  # for each covariate that is kept; 0 for a dummy that stays a code
    kept: Array  # their positions among all the covariates
    n_covariates: int  # aliased ones included


class Places(NamedTuple):
    """Where each quantity stands among those reported.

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
    searched: list[int]  # the thresholds that are not fixed
    centring: Centring
    origin: float  # the x at which a curve without thresholds has its height

    @property
    def n_coef(self) -> int:
        """The number of variables in the design."""
        n_of_curve = self.shape.n_heights + len(self.segments.free)
        n_jumps = self.shape.n_jumps(self.n_thresholds)
        return n_of_curve + n_jumps + self.centring.kept.size

    @property
    def estimated(self) -> list[int]:
        """Those of ``searched`` that are bends, and so have a step in the Jacobian."""
        return [] if self.shape.jumps else self.searched

    @property
    def searched_jumps(self) -> list[int]:
        """The others, which have a confidence set and no standard error."""
        return self.searched if self.shape.jumps else []

    @property
    def n_steps(self) -> int:
        return len(self.estimated)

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
    def places(self) -> Places:
        count = self.n_thresholds
        first_effect = 2 + count
        first_jump = first_effect + self.centring.n_covariates
        first_threshold = first_jump + self.shape.n_jumps(count)
        n_params = first_threshold + count
        return Places(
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
        """The places of the covariates that add nothing to those before them."""
        kept = set(self.centring.kept.tolist())
        return [place for j, place in enumerate(self.places.effects) if j not in kept]

    def names(self, x_name: str, covariate_names: list[str]) -> list[str]:
        """Return the name of each reported quantity."""
        places = self.places
        names = dict(zip(places.effects, covariate_names, strict=True))
        names[places.intercept] = "intercept"
        for kind, positions in (
            ("slope", places.slopes),
            ("slope change", places.changes),
            ("jump", places.jumps),
            ("threshold", places.thresholds),
        ):
            for index, place in enumerate(positions):
                names[place] = name_of(x_name, kind, index)
        return [names[place] for place in range(places.size)]

    def design(
        self, x: Array, z: Array, thresholds: Array, steps: Array = NO_THRESHOLDS
    ) -> Array:
        """Return the design at rows whose covariates are as the user gave them."""
        return self.shape.design(x, self._centred(z), thresholds, self.origin, steps)

    def curve(self, x: Array, z: Matrix, thresholds: Array, coef: Array) -> Array:
        """Return the curve at such rows, in the units of y."""
        values = self.shape.curve(x, self._centred(z), thresholds, self.origin, coef)
        return values + self.centring.y

    def _centred(self, z: Covariates) -> Covariates:
        return shifted(z[self.centring.kept], -self.centring.z)

    def split(self, coef: Array) -> Parts:
        return self.shape.split(coef, self.n_thresholds)

    def slope_changes(self, coef: Array) -> Array:
        return self.shape.slope_changes(coef, self.n_thresholds)

    def reported(self, thresholds: Array, coef: Array) -> Array:
        """Return the reported quantities, for any leading axes that both share."""
        values = self._linear(thresholds, self.split(coef))
        values[..., self.places.intercept] += self.centring.y
        values[..., self.places.thresholds] = thresholds
        return values

    def segment_intercepts(self, thresholds: Array, coef: Array) -> Array:
        """Return each segment's own intercept, likewise."""
        values = self.reported(thresholds, coef)
        drops = values[..., self.places.changes] * thresholds
        if self.shape.jumps:
            drops -= values[..., self.places.jumps]
        first = values[..., [self.places.intercept]]
        return np.concatenate([first, first - drops.cumsum(axis=-1)], axis=-1)

    def values_at_thresholds(self, thresholds: Array, coef: Array) -> Array:
        """Return the curve just before each threshold, at covariates of 0."""
        z = np.zeros((self.centring.n_covariates, self.n_thresholds))
        values = self.curve(thresholds, z, thresholds, coef)
        return values - self.split(coef).jumps if self.shape.jumps else values

    def _linear(self, thresholds: Array, parts: Parts) -> Array:
        """Return the part of ``reported`` that is linear in these."""
        places, centring = self.places, self.centring
        height, slopes, effects, jumps = parts
        changes = slopes[..., 1:] - slopes[..., :-1]
        values = np.zeros((*slopes.shape[:-1], places.size))
        if self.shape.through is None:
            anchor = thresholds[..., 0] if self.n_thresholds else self.origin
        else:
            anchor = self.shape.through[0]
            height = -(changes * np.maximum(anchor - thresholds, 0.0)).sum(axis=-1)
        values[..., places.intercept] = (
            height - slopes[..., 0] * anchor - effects @ centring.z
        )
        values[..., places.slopes] = slopes
        values[..., places.changes] = changes
        values[..., places.jumps] = jumps
        values[..., [places.effects[j] for j in centring.kept]] = effects
        return values

    def coefficient_rows(self, thresholds: Array) -> Array:
        """As ``derivatives``, with 0 in the thresholds' rows."""
        rows = np.zeros((self.places.size, self.n_coordinates))
        rates = self.shape.rates(self.n_thresholds, self.n_coef)
        rows[:, : self.n_coef] = self._linear(thresholds, rates).T
        for pivot in self.shape.pivots:
            passed = pivot > thresholds[self.estimated]
            rows[self.places.intercept, self.n_coef :] = -1.0 * passed
        return rows

    def derivatives(self, thresholds: Array, coef: Array) -> Array:
        """Return the derivatives of one curve's ``reported``, in the coordinates.

        A threshold's row is NaN if its slope does not change, or if it is an estimated
        jump's.
        """
        rows = self.coefficient_rows(thresholds)
        changes = self.slope_changes(coef)
        for step, k in enumerate(self.estimated, self.n_coef):
            move = -1 / changes[k] if changes[k] else np.nan
            rows[self.places.thresholds[k], step] = move
        rows[[self.places.thresholds[k] for k in self.searched_jumps]] = np.nan
        return rows

    def clip(self, intervals: Array) -> Array:
        """Confine intervals for ``reported`` to what the slopes' bounds allow."""
        places = self.places
        bounds = np.array(self.segments.bounds)
        limits = np.tile([-np.inf, np.inf], (places.size, 1))
        limits[places.slopes] = bounds
        limits[places.changes] = bounds[1:] - bounds[:-1, ::-1]
        if not self.shape.can_bend:
            limits[places.changes] = 0.0
        return intervals.clip(limits[:, :1], limits[:, 1:])
