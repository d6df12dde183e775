"""What is known of the curve beforehand, and the design that follows from it.

Zhang and Li (arXiv:1611.02609, equation 1) write the tau-expectile of y as

    beta0 + beta1 x + beta2 (x - t)+ + gamma' z,

and K thresholds add a term beta (x - t_k)+ each. But x and (x - t)+ are nearly
collinear when x has an outlier, so the work is done in other *coordinates*:

    height + sum of slope_k * (x clipped to segment k) + gamma' (z - its mean).

The height is the curve's at the first threshold. What is known changes this as follows.

- A *fixed* slope has no variable. Its term is part of the *offset*, 0 if it is flat.
- A *bounded* slope keeps its variable, whose coefficient must stay within its bounds.
- A curve *through* (x0, y0) has no height. Every variable is taken less its value at
  x0, y less y0, and z as it is.
- With *jumps*, each threshold adds a term jump_k 1{x >= t_k}, and the height is the
  curve's just before the first. If there are jumps *only*, the segments have one slope,
  whose variable is x itself.

Inference appends the coefficient of a step 1{x > t} for each estimated threshold.
Moving t by d adds a step of -(slope change) * d, so the design with its steps spans the
curve's Jacobian, whether or not the slope change is near 0. A jump's position adds
nothing to the Jacobian, since the curve has no derivative in it.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from ctexpectile._model.matrix import Covariates, Matrix, dense_part, with_dummies_of
from ctexpectile._typing import Array

Direction = Literal["left", "right"]
Bound = tuple[float, float]  # a slope's least and greatest value

NO_THRESHOLDS = np.empty(0)
OPEN: Bound = (-np.inf, np.inf)
FLAT: Bound = (0.0, 0.0)
# Beside a bounded outer slope, a bend may use this share of the last gap in x. At the
# very end that slope would have no rows, and nearer to it, too few digits.
_NEARLY_ALL = 0.999


class Parts(NamedTuple):
    """A curve's coefficients, by meaning. Any leading axes are kept."""

    height: Array  # 0 for a curve through a point
    slopes: Array  # of every segment, fixed ones included
    effects: Array  # of the covariates
    jumps: Array = NO_THRESHOLDS  # at every threshold, if the shape has jumps


class Segments(NamedTuple):
    """What is known of each segment's slope, from left to right."""

    bounds: tuple[Bound, ...]
    free: list[int]  # the segments whose slope is estimated; if shared, the first
    known: Array  # the fixed slopes, and 0 for the others
    has_offset: bool
    is_bounded: bool  # whether an estimated slope has a finite bound
    is_shared: bool  # whether they all have the same estimated slope


class Hinge(NamedTuple):
    """How one threshold enters the model without it."""

    base: "Shape"  # of that model, whose segment there has any fixed neighbour's slope
    direction: Direction | None  # the way the hinge must point to keep that slope
    change: float | None  # its coefficient, if both neighbours are fixed


@lru_cache(maxsize=1024)
def _segments(
    flat: str | None, given: tuple[Bound, ...], count: int, has_one_slope: bool
) -> Segments:
    bounds = list(given)
    if len(given) == 1:
        bounds *= count + 1
    elif count == 0:  # A straight line must suit every segment.
        bounds = [(max(low for low, _ in given), min(high for _, high in given))]
    elif len(given) != count + 1:  # Only the outer segments can still be told.
        bounds = [given[0], *[OPEN] * (count - 1), given[-1]]
    if flat in ("left", "both"):
        bounds[0] = FLAT
    if flat in ("right", "both"):
        bounds[-1] = FLAT
    free = [k for k, (low, high) in enumerate(bounds) if low < high]
    is_shared = has_one_slope and bool(free)
    free = free[:1] if is_shared else free
    known = np.array([0.0 if low < high else low for low, high in bounds])
    is_bounded = any(bounds[k] != OPEN for k in free)
    return Segments(
        tuple(bounds), free, known, bool(known.any()), is_bounded, is_shared
    )


@dataclass(frozen=True)
class Shape:
    """What is known of the curve, for any number of thresholds."""

    flat: str | None = None  # shorthand for outer slopes that are fixed at 0
    bounds: tuple[Bound, ...] = (OPEN,)  # one for all segments, or one for each
    through: tuple[float, float] | None = None
    jumps: bool | str = False  # "only" comes with one pair of bounds, and no `flat`
    is_sharp: ClassVar[bool] = True  # whether the slope changes all at once

    def segments(self, n_thresholds: int) -> Segments:
        return _segments(self.flat, self.bounds, n_thresholds, self.jumps == "only")

    @property
    def can_bend(self) -> bool:
        """Whether the slope may change at a threshold."""
        low, high = np.array(self.bounds).T
        return self.jumps != "only" and bool(low.min() < high.max())

    @property
    def noun(self) -> str:
        """What a threshold is called in a sentence."""
        return "jump" if self.jumps else "bend"

    def n_jumps(self, n_thresholds: int) -> int:
        return n_thresholds if self.jumps else 0

    def fewest_values(self, n_thresholds: int) -> Array:
        """Return how many distinct values of x each segment needs between jumps."""
        bounds = self.segments(n_thresholds).bounds
        return np.array([1 + (self.can_bend and low < high) for low, high in bounds])

    def known_inner_slopes(self, n_thresholds: int) -> Array:
        """Say which of the segments between two thresholds have a fixed slope."""
        bounds = self.segments(n_thresholds).bounds[1:-1]
        return np.array([low == high for low, high in bounds], dtype=bool)

    def without_segment(self, segment: int, n_thresholds: int) -> "Shape":
        """Return the shape of a curve in which an inner segment has no length."""
        bounds = self.segments(n_thresholds).bounds
        return self._with(*bounds[:segment], *bounds[segment + 1 :])

    def _with(self, *bounds: Bound) -> "Shape":
        return replace(self, flat=None, bounds=bounds)

    @property
    def is_free(self) -> bool:
        """Whether nothing is known but that outer segments may be flat."""
        return self.bounds == (OPEN,) and self.through is None

    @property
    def fixed_ends(self) -> tuple[bool, bool]:
        """Whether the first slope is fixed, and whether the last is."""
        free = self.segments(2).free
        return 0 not in free, 2 not in free

    @property
    def is_ramp(self) -> bool:
        """Whether both outer slopes are fixed, so that a new hinge must be undone."""
        return all(self.fixed_ends)

    @property
    def holds_line(self) -> bool:
        """Whether x itself lies in the span of the design."""
        return self.flat is None and all(low < high for low, high in self.bounds)

    @property
    def n_heights(self) -> int:
        """The number of variables before the slopes."""
        return int(self.through is None)

    @property
    def pivots(self) -> list[float]:
        """The x of the point that the curve passes through, if there is one."""
        return [] if self.through is None else [self.through[0]]

    def edges(self, x: Array) -> tuple[float, float]:
        """Return the ends of the stretch on which the curve matters, for sorted x."""
        return min([x[0], *self.pivots]), max([x[-1], *self.pivots])

    def outer_reach(self) -> tuple[float, float]:
        """Return how much of the first and the last gap in x can hold a distinct bend.

        A bend in such a gap can move to its inner end with no change on the rows, if
        the outer slope is free to take its neighbour's. Otherwise the gap counts. Only
        a fixed slope is known at the very end, where it has no rows.
        """
        bounds = self.segments(len(self.bounds) - 1 or 2).bounds
        left, right = (
            1.0 if low == high else _NEARLY_ALL * (low > least or high < greatest)
            for (low, high), (least, greatest) in (bounds[:2], bounds[:-3:-1])
        )
        return left, right

    def allows(self, n_thresholds: int) -> bool:
        """Say whether so many thresholds can all be bends, or jumps."""
        bounds = self._distinct_bounds(n_thresholds)
        possible = all(low <= high for low, high in bounds)
        return possible and self.false_bend(n_thresholds) is None

    def false_bend(self, n_thresholds: int) -> tuple[int, float] | None:
        """Return the first threshold between two equal fixed slopes, and that slope."""
        if self.jumps:
            return None
        for k, (left, right) in enumerate(
            pairwise(self._distinct_bounds(n_thresholds))
        ):
            if left == right and left[0] == left[1]:
                return k, left[0]
        return None

    def _distinct_bounds(self, n_thresholds: int) -> tuple[Bound, ...]:
        """Return the segments' bounds, for no more thresholds than can differ."""
        return self.segments(min(n_thresholds, len(self.bounds) + 2)).bounds

    def next_count(self, n_thresholds: int) -> int:
        """Return the least greater number of thresholds that the shape allows."""
        return n_thresholds + (1 if self.allows(n_thresholds + 1) else 2)

    def hinge_direction(self) -> Direction | None:
        """Return the way a further hinge must point to leave a fixed end alone."""
        left, right = self.fixed_ends
        return "right" if left else "left" if right else None

    def hinge(self, index: int, n_thresholds: int) -> Hinge:
        """Return how one of so many thresholds enters the model without it."""
        return _hinge(self, index, n_thresholds)

    def relaxed(self, n_thresholds: int) -> "Shape | None":
        """Return the shape without its bounds, if all that is left is flat ends."""
        if self.is_free:
            return self
        bounds, free = self.segments(n_thresholds)[:2]
        flat = {(0,): "left", (n_thresholds,): "right", (0, n_thresholds): "both"}
        fixed = tuple(k for k in range(len(bounds)) if k not in free)
        if self.through is not None or any(bounds[k] != FLAT for k in fixed):
            return None
        return Shape(flat.get(fixed)) if not fixed or fixed in flat else None

    def with_gap(self, index: int, n_thresholds: int) -> "Shape":
        """Return the shape with one threshold doubled, and any slope in between."""
        if self.bounds == (OPEN,):
            return self
        bounds = self.segments(n_thresholds).bounds
        return self._with(*bounds[: index + 1], OPEN, *bounds[index + 1 :])

    def sides(self, slopes: Array) -> Array:
        """Return -1 for an estimated slope on its lower bound, 1 on its upper, or 0."""
        low, high = np.array(self.segments(slopes.shape[-1] - 1).bounds).T
        return (slopes >= high) * 1 - (slopes <= low)

    def with_active(self, sides: tuple[int, ...]) -> "Shape":
        """Return the shape with these bounds active, which fixes their slopes."""
        bounds = list(self.segments(len(sides) - 1).bounds)
        for k, side in enumerate(sides):
            if side:
                bounds[k] = (bounds[k][side > 0], bounds[k][side > 0])
        return self._with(*bounds) if any(sides) else self

    def design(
        self,
        x: Array,
        z: Covariates,
        thresholds: Array,
        origin: float,
        steps: Array = NO_THRESHOLDS,
    ) -> Covariates:
        """Return the paper's V(t) in coordinates, then 1{x > t} for t in ``steps``.

        ``origin`` stands in for the first threshold where there is none.
        """
        free, first_slope = self.segments(len(thresholds)).free, self.n_heights
        first_jump = first_slope + len(free)
        first_effect = first_jump + self.n_jumps(len(thresholds))
        first_step = first_effect + len(dense_part(z))
        design = np.empty((first_step + len(steps), x.size))
        design[:first_slope] = 1.0
        for variable, k in zip(design[first_slope:], free, strict=False):
            self._segment_variable(x, thresholds, origin, k, variable)
        if self.jumps:
            design[first_jump:first_effect] = x >= thresholds[:, None]
        design[first_effect:first_step] = dense_part(z)
        for variable, threshold in zip(design[first_step:], steps, strict=True):
            variable[:] = x > threshold
            if self.through is not None:
                variable -= self.through[0] > threshold
        return with_dummies_of(z, design, first_effect)

    def _segment_variable(
        self, x: Array, thresholds: Array, origin: float, k: int, out: Array
    ) -> Array:
        """Write x, clipped to segment k and measured from a fixed point of it."""
        count = len(thresholds)
        low = thresholds[k - 1] if k else -np.inf
        high = thresholds[k] if k < count else np.inf
        if self.through is None:
            start = thresholds[max(k - 1, 0)] if count else origin
        else:
            start = min(max(self.through[0], low), high)
        np.subtract(x, start, out=out)
        if self.jumps == "only":
            return out
        if k > 0:
            np.maximum(out, low - start, out=out)
        if k < count:
            np.minimum(out, high - start, out=out)
        return out

    def segment_variable(
        self, x: Array, thresholds: Array, origin: float, k: int
    ) -> Array:
        """Return what segment k's slope multiplies, whether or not it is fixed."""
        return self._segment_variable(x, thresholds, origin, k, np.empty(x.size))

    def offset(self, x: Array, thresholds: Array, origin: float) -> Array | float:
        """Return the part of the curve that the fixed slopes make."""
        segments = self.segments(len(thresholds))
        if not segments.has_offset:
            return 0.0
        known = segments.known[:1] if self.jumps == "only" else segments.known
        return sum(
            slope * self.segment_variable(x, thresholds, origin, k)
            for k, slope in enumerate(known)
            if slope
        )

    def curve(
        self, x: Array, z: Matrix, thresholds: Array, origin: float, coef: Array
    ) -> Array:
        """Return the curve, for coefficients that run along the last axis."""
        values = coef @ self.design(x, z, thresholds, origin)
        if self.segments(len(thresholds)).has_offset:
            values += self.offset(x, thresholds, origin)
        return values

    def slope_indices(self, n_thresholds: int) -> Array:
        """Return which of the design's variables belong to slopes."""
        return self.n_heights + np.arange(len(self.segments(n_thresholds).free))

    def box(self, n_thresholds: int, n_coef: int) -> Array | None:
        """Return the coefficients' lower and upper bounds, if any is finite."""
        segments = self.segments(n_thresholds)
        if not segments.is_bounded:
            return None
        box = np.tile(OPEN, (n_coef, 1))
        box[self.slope_indices(n_thresholds)] = np.array(segments.bounds)[segments.free]
        return box.T

    def split(self, coef: Array, n_thresholds: int) -> Parts:
        """Name the design's coefficients, which run along the last axis."""
        segments, first_slope = self.segments(n_thresholds), self.n_heights
        first_jump = first_slope + len(segments.free)
        first_effect = first_jump + self.n_jumps(n_thresholds)
        slopes = free = coef[..., first_slope:first_jump]
        if len(segments.free) <= n_thresholds:
            slopes = np.tile(segments.known, (*coef.shape[:-1], 1))
            slopes[..., slice(None) if segments.is_shared else segments.free] = free
        height = coef[..., 0] if first_slope else np.zeros(coef.shape[:-1])
        jumps = coef[..., first_jump:first_effect]
        return Parts(height, slopes, coef[..., first_effect:], jumps)

    def join(self, parts: Parts) -> Array:
        """Put named parts back in the order of the design's coefficients.

        This is the inverse of ``split``.
        """
        height = parts.height[..., None][..., : self.n_heights]
        slopes = parts.slopes[..., self.segments(parts.slopes.shape[-1] - 1).free]
        jumps = [parts.jumps] if self.jumps else []
        return np.concatenate([height, slopes, *jumps, parts.effects], axis=-1)

    def same_lines(
        self, thresholds: Array, moved: Array, coef: Array, changes: Array
    ) -> tuple[Array, Array]:
        """Return the coefficients of the same lines, with the thresholds elsewhere.

        For bends, that only takes the height at the first threshold's new position.
        Any leading axes run over several fits. Also convert r ``changes`` of each fit's
        coefficients, of shape (..., r, P).
        """
        count = moved.shape[-1]
        segments, distances = self.segments(count), (moved - thresholds)[..., None, :]
        first_jump = self.n_heights + len(segments.free)
        values = np.concatenate([coef[..., None, :], changes], axis=-2)
        slopes = self.split(values, count).slopes.copy()
        slopes[..., 1:, :] -= segments.known
        values[..., : self.n_heights] += slopes[..., :1] * distances[..., :1]
        if self.jumps:
            values[..., first_jump : first_jump + count] += np.diff(slopes) * distances
        return values[..., 0, :], values[..., 1:, :]

    def rates(self, n_thresholds: int, n_coef: int) -> Parts:
        """Return the derivatives of ``split``, with a row for each coefficient."""
        parts = self.split(np.eye(n_coef), n_thresholds)
        return parts._replace(slopes=parts.slopes - self.segments(n_thresholds).known)

    def slope_changes(self, coef: Array, n_thresholds: int) -> Array:
        """Return the paper's beta2 at each threshold, along the last axis."""
        slopes = self.split(coef, n_thresholds).slopes
        return slopes[..., 1:] - slopes[..., :-1]

    def change_rows(self, n_thresholds: int, n_coef: int) -> Array:
        """Return each slope change's derivatives in the coefficients."""
        return np.diff(self.rates(n_thresholds, n_coef).slopes).T


@lru_cache(maxsize=1024)
def _hinge(shape: Shape, index: int, n_thresholds: int) -> Hinge:
    if shape.jumps == "only":
        return Hinge(shape, None, 0.0)
    bounds = shape.segments(n_thresholds).bounds
    left, right = bounds[index : index + 2]
    merged = OPEN
    direction: Direction | None = None
    if left[0] == left[1]:
        merged, direction = left, "right"
    elif right[0] == right[1]:
        merged, direction = right, "left"
    both = left[0] == left[1] and right[0] == right[1]
    base = shape._with(*bounds[:index], merged, *bounds[index + 2 :])
    return Hinge(base, direction, right[0] - left[0] if both else None)
