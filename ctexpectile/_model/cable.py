"""The bent cable: two straight lines that a parabola joins smoothly.

It is the curve of Chiu, Lockhart and Routledge (2006, JASA 101, 542-553). The hinge
(x - t)+ is replaced by its average over thresholds t from a to b, the two ends of the
*transition*. With v = (x - a) / (b - a), clipped to lie between 0 and 1, the curve is

    height + slope_1 L(x) + slope_2 R(x) + gamma' z,

    R(x) = (b - a) v^2 / 2 + (x - b)+,     L(x) = -(b - a) (1 - v)^2 / 2 - (a - x)+.

The two lines meet at x = (a + b) / 2, and the height is theirs at that point. With
a = b this is the bent line of ``shape.py``, in the same coordinates. On a *quadratic*
side, v is not clipped and the hinge is left out, so the parabola runs on.

The ends a and b are the model's two thresholds. Moving them by d adds -(slope change) d
times v - v^2 / 2 and v^2 / 2 to the curve. Those two variables take the place of the
bent line's step in the Jacobian. At a = b both are half of that step, so the width of
the transition has no standard error there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ctexpectile._model.layout import Indices, Layout, name_of
from ctexpectile._model.matrix import Covariates, Matrix, dense_part, with_dummies_of
from ctexpectile._model.shape import NO_THRESHOLDS, Segments, Shape
from ctexpectile._typing import Array


@dataclass(frozen=True)
class CableShape(Shape):
    """A bent cable. It has two thresholds, but only two slopes and one slope change."""

    quadratic: str | None = None  # the side on which the parabola runs on
    is_sharp: ClassVar[bool] = False

    @property
    def free_ends(self) -> list[int]:
        """The indices of the transition's ends that are estimated."""
        return [k for k, side in enumerate(("left", "right")) if side != self.quadratic]

    def segments(self, n_thresholds: int) -> Segments:
        return super().segments(1)

    def progress(self, x: Array, ends: Array) -> Array:
        """Return v, of shape (..., n), for ``ends`` of shape (..., 2)."""
        a, b = ends[..., :1], ends[..., 1:]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            v = (x - a) / (b - a)
        v[np.isnan(v)] = 0.5  # The row lies on a sharp bend.
        low = -np.inf if self.quadratic == "left" else 0.0
        return np.asarray(v.clip(low, np.inf if self.quadratic == "right" else 1.0))

    def slope_variables(self, x: Array, ends: Array) -> Array:
        """Return L and R, less that of a flat side, of shape (..., n_slopes, n)."""
        a, b, v = ends[..., :1], ends[..., 1:], self.progress(x, ends)
        variables = []
        if self.flat != "left":
            line = 0.0 if self.quadratic == "left" else np.maximum(a - x, 0.0)
            variables.append((a - b) / 2 * (1 - v) ** 2 - line)
        if self.flat != "right":
            line = 0.0 if self.quadratic == "right" else np.maximum(x - b, 0.0)
            variables.append((b - a) / 2 * v**2 + line)
        return np.stack(variables, axis=-2)

    def end_variables(self, x: Array, ends: Array) -> Array:
        """Return the free ends' variables in the Jacobian, as ``slope_variables``."""
        v = self.progress(x, ends)
        # At a sharp bend the two are equal, even in a row that lies on it.
        second = np.where(ends[..., :1] == ends[..., 1:], v, v**2) / 2
        return np.stack([v - second, second], axis=-2)[..., self.free_ends, :]

    def design(
        self,
        x: Array,
        z: Covariates,
        thresholds: Array,
        origin: float,
        steps: Array = NO_THRESHOLDS,
    ) -> Covariates:
        """Return the design, and with any ``steps`` the free ends' variables too."""
        parts = [np.ones((1, x.size)), self.slope_variables(x, thresholds)]
        first_effect = 1 + len(parts[1])
        parts.append(dense_part(z))
        if len(steps):
            parts.append(self.end_variables(x, thresholds))
        return with_dummies_of(z, np.vstack(parts), first_effect)

    def slope_changes(self, coef: Array, n_thresholds: int) -> Array:
        """Return the one slope change twice, since it goes with each end."""
        return super().slope_changes(coef, 1).repeat(2, axis=-1)

    def change_rows(self, n_thresholds: int, n_coef: int) -> Array:
        return super().change_rows(1, n_coef).repeat(2, axis=0)


@dataclass(frozen=True)
class CableLayout(Layout):
    """A bent cable's parameters: a bent line's, with both ends for its threshold."""

    shape: CableShape

    @property
    def corners(self) -> list[int]:
        return []

    @cached_property
    def indices(self) -> Indices:
        first_end = 3 + self.centring.n_covariates
        return Indices(
            intercept=0,
            slopes=[1, first_end + 2],
            changes=[2],
            effects=list(range(3, first_end)),
            jumps=[],
            thresholds=[first_end, first_end + 1],
            n_params=first_end + 2,
            size=first_end + 3,
        )

    def names(self, x_name: str, covariate_names: list[str]) -> list[str]:
        return [
            "intercept",
            name_of(x_name, "slope", 0),
            name_of(x_name, "slope change", 0),
            *covariate_names,
            f"{x_name}: transition start",
            f"{x_name}: transition end",
            name_of(x_name, "slope", 1),
        ]

    def curve(self, x: Array, z: Matrix, thresholds: Array, coef: Array) -> Array:
        """Return the curve in the units of y, with the shapes of ``Layout.curve``."""
        height, slopes, effects, _ = self.split(coef)
        values = slopes[..., self.segments.free] @ self.shape.slope_variables(
            x, thresholds
        )
        if effects.size:
            values += effects @ self._centred(z)
        if coef[..., self.n_coef :].any():
            values += coef[..., self.n_coef :] @ self.shape.end_variables(x, thresholds)
        return np.asarray(values + height[..., None] + self.centring.y)

    def slopes_at(self, x: Array, thresholds: Array, coef: Array) -> Array:
        """Return the curve's slope at each x, with the same shapes as ``curve``."""
        v = self.shape.progress(x, thresholds)
        return np.asarray(self.split(coef).slopes @ np.stack([1 - v, v], axis=-2))

    def turns(self, thresholds: Array, coef: Array) -> Array:
        """Return the point at which the slope changes its sign, if there is one."""
        first, second = self.split(coef).slopes
        if not np.sign(first) * np.sign(second) < 0:
            return np.empty(0)
        return np.asarray(
            thresholds[0] + np.diff(thresholds) * first / (first - second)
        )

    def _anchor(self, thresholds: Array) -> Array | float:
        return np.asarray(thresholds.mean(axis=-1))
