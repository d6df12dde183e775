"""The model's shape: its design, and which coefficient is which.

Zhang and Li (arXiv:1611.02609, equation 1) write the tau-expectile of y as

    beta0 + beta1 x + beta2 (x - t)+ + gamma' z,

and K thresholds add a term beta (x - t_k)+ each. Users see those *parameters*. But x
and (x - t)+ are nearly collinear when x has an outlier, so the work is done in other
*coordinates* of the same curve:

    height + sum of slope_k * (x clipped to segment k) + gamma' (z - its mean).

The height is the curve's at the first threshold, and a flat segment has no variable.
Inference appends the coefficient of a step 1{x > t} for each estimated threshold.
Moving t by d adds a step of -(slope change) * d, so the design with its steps spans the
curve's Jacobian, whether or not the slope change is near 0.

No other module knows the order of the coordinates or of the parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ctexpectile._typing import Array

NO_THRESHOLDS = np.empty(0)

Direction = Literal["left", "right"]


class Parts(NamedTuple):
    """A curve's coefficients, by meaning. Any leading axes are kept."""

    height: Array
    slopes: Array  # of every segment, flat ones included
    effects: Array  # of the covariates


@dataclass(frozen=True)
class Shape:
    """What is known of the curve beforehand, for any number of thresholds."""

    flat: str | None = None

    @property
    def starts_flat(self) -> bool:
        return self.flat in ("left", "both")

    @property
    def ends_flat(self) -> bool:
        return self.flat in ("right", "both")

    @property
    def is_ramp(self) -> bool:
        """Whether both ends are flat, so that the slope changes must cancel."""
        return self.flat == "both"

    @property
    def holds_line(self) -> bool:
        """Whether x itself lies in the span of the design."""
        return self.flat is None

    def allows(self, n_thresholds: int) -> bool:
        """Say whether so many thresholds can all be bends."""
        return not (self.is_ramp and n_thresholds == 1)

    def next_count(self, n_thresholds: int) -> int:
        """Return the least greater number of thresholds that the shape allows."""
        return n_thresholds + (1 if self.allows(n_thresholds + 1) else 2)

    def sloped_segments(self, n_thresholds: int) -> range:
        """Return the segments, numbered from the left, whose slope is estimated."""
        return range(self.starts_flat, n_thresholds + 1 - self.ends_flat)

    def hinge_direction(
        self, segment: int = 0, n_thresholds: int = 0
    ) -> Direction | None:
        """Return the way a new hinge in a segment must point to keep its end flat."""
        if self.starts_flat and segment == 0:
            return "right"
        if self.ends_flat and segment == n_thresholds:
            return "left"
        return None

    def design(
        self,
        x: Array,
        z: Array,
        thresholds: Array,
        origin: float,
        steps: Array = NO_THRESHOLDS,
    ) -> Array:
        """Return the paper's V(t) in coordinates, then 1{x > t} for t in ``steps``.

        ``origin`` stands in for the first threshold where there is none.
        """
        count = len(thresholds)
        segments = self.sloped_segments(count)
        first_effect = 1 + len(segments)
        first_step = first_effect + len(z)
        design = np.empty((first_step + len(steps), x.size))
        design[0] = 1.0
        for variable, k in zip(design[1:], segments, strict=False):
            start = thresholds[max(k - 1, 0)] if count else origin
            np.subtract(x, start, out=variable)
            if k > 0:
                np.maximum(variable, 0.0, out=variable)
            if k < count:
                np.minimum(variable, thresholds[k] - start, out=variable)
        design[first_effect:first_step] = z
        for variable, threshold in zip(design[first_step:], steps, strict=True):
            variable[:] = x > threshold
        return design

    def slope_positions(self, n_thresholds: int) -> Array:
        """Return which of the design's variables belong to slopes."""
        return 1 + np.arange(len(self.sloped_segments(n_thresholds)))

    def split(self, coef: Array, n_thresholds: int) -> Parts:
        """Name the design's coefficients, which run along the last axis."""
        segments = self.sloped_segments(n_thresholds)
        first_effect = 1 + len(segments)
        slopes = np.zeros((*coef.shape[:-1], n_thresholds + 1))
        slopes[..., segments.start : segments.stop] = coef[..., 1:first_effect]
        return Parts(coef[..., 0], slopes, coef[..., first_effect:])

    def join(self, parts: Parts) -> Array:
        """Undo ``split``."""
        segments = self.sloped_segments(parts.slopes.shape[-1] - 1)
        slopes = parts.slopes[..., segments.start : segments.stop]
        return np.concatenate([parts.height[..., None], slopes, parts.effects], axis=-1)

    def slope_changes(self, coef: Array, n_thresholds: int) -> Array:
        """Return the paper's beta2 at each threshold, along the last axis."""
        slopes = self.split(coef, n_thresholds).slopes
        return slopes[..., 1:] - slopes[..., :-1]


@dataclass(frozen=True)
class Centring:
    """What is taken from y and the covariates before the solver sees them."""

    y: float
    z: Array  # one entry for each covariate that is kept
    kept: Array  # their positions among all the covariates
    n_covariates: int  # aliased ones included


class Places(NamedTuple):
    """Where each quantity stands among those reported.

    The first ``n_params`` are the paper's theta: the intercept, the first slope, the
    slope changes, the covariates' effects and the thresholds. The later slopes follow.
    """

    intercept: int
    slopes: list[int]
    changes: list[int]
    effects: list[int]
    thresholds: list[int]
    n_params: int
    size: int


@dataclass(frozen=True)
class Layout:
    """One model: a shape, with its number of thresholds and its covariates."""

    shape: Shape
    n_thresholds: int
    n_steps: int  # the thresholds that are estimated: all of them, or none
    centring: Centring
    origin: float  # the x at which a curve without thresholds has its height

    @property
    def n_coef(self) -> int:
        """The number of variables in the design."""
        n_slopes = len(self.shape.sloped_segments(self.n_thresholds))
        return 1 + n_slopes + self.centring.kept.size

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
        first_threshold = first_effect + self.centring.n_covariates
        n_params = first_threshold + count
        return Places(
            intercept=0,
            slopes=[1, *range(n_params, n_params + count)],
            changes=list(range(2, first_effect)),
            effects=list(range(first_effect, first_threshold)),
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
            ("threshold", places.thresholds),
        ):
            for number, place in enumerate(positions, 1):
                names[place] = f"{x_name}: {kind} {number}"
        return [names[place] for place in range(places.size)]

    def design(
        self, x: Array, z: Array, thresholds: Array, steps: Array = NO_THRESHOLDS
    ) -> Array:
        """Return the design at rows whose covariates are as the user gave them."""
        centred = z[self.centring.kept] - self.centring.z[:, None]
        return self.shape.design(x, centred, thresholds, self.origin, steps)

    def split(self, coef: Array) -> Parts:
        return self.shape.split(coef, self.n_thresholds)

    def slope_changes(self, coef: Array) -> Array:
        return self.shape.slope_changes(coef, self.n_thresholds)

    def reported(self, thresholds: Array, coef: Array) -> Array:
        """Return the reported quantities, for any leading axes that both share."""
        values = self._linear(thresholds, coef)
        values[..., self.places.intercept] += self.centring.y
        values[..., self.places.thresholds] = thresholds
        return values

    def _linear(self, thresholds: Array, coef: Array) -> Array:
        """Return the part of ``reported`` that is linear in the coefficients."""
        places, centring = self.places, self.centring
        height, slopes, effects = self.split(coef)
        anchor = thresholds[..., 0] if self.n_thresholds else self.origin
        values = np.zeros((*coef.shape[:-1], places.size))
        values[..., places.intercept] = (
            height - slopes[..., 0] * anchor - effects @ centring.z
        )
        values[..., places.slopes] = slopes
        values[..., places.changes] = slopes[..., 1:] - slopes[..., :-1]
        values[..., [places.effects[j] for j in centring.kept]] = effects
        return values

    def coefficient_rows(self, thresholds: Array) -> Array:
        """As ``derivatives``, with 0 in the thresholds' rows."""
        rows = np.zeros((self.places.size, self.n_coordinates))
        rows[:, : self.n_coef] = self._linear(thresholds, np.eye(self.n_coef)).T
        return rows

    def derivatives(self, thresholds: Array, coef: Array) -> Array:
        """Return the derivatives of one curve's ``reported``, in the coordinates.

        A threshold's row is NaN if its slope does not change.
        """
        rows = self.coefficient_rows(thresholds)
        for k, change in enumerate(self.slope_changes(coef)[: self.n_steps]):
            move = -1 / change if change else np.nan
            rows[self.places.thresholds[k], self.n_coef + k] = move
        return rows
