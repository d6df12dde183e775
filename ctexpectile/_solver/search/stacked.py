"""Many fits of one threshold at once: the same rows, each time with other weights.

The scan, its bounds and the solves all run along a leading axis of samples, and a
sample is dropped when it is proven. This is ``branch_and_bound.py`` without its guards.
A sample that would need one, since it is ill conditioned, perfect or slow to close, is
left to that search.
"""

from copy import copy
from dataclasses import replace
from math import isqrt
from typing import NamedTuple, Self

import numpy as np

from ctexpectile._shape import NO_THRESHOLDS, Parts, Shape
from ctexpectile._solver.als import fit_als_stack
from ctexpectile._solver.bounds.scan import Curve, Kind, Scan
from ctexpectile._solver.gap import SNAP
from ctexpectile._solver.linalg import Span, StackedSpan
from ctexpectile._solver.problem import Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, distinct
from ctexpectile._solver.search.partition import inherited
from ctexpectile._typing import Array

_FINE_VALUES = 64
_MOST_ROUNDS = 40
_GUESSED_ROUNDS = 2


class StackFits(NamedTuple):
    """One entry for each sample. The others mean nothing where ``proven`` is false."""

    thresholds: Array
    coef: Array
    losses: Array
    proven: Array


def can_stack(shape: Shape, region: Region, n_thresholds: int) -> bool:
    return n_thresholds == 1 and shape.is_free and region.candidates is None


class _StackScan(Scan):
    """The scan of a sample whose y and weights have a leading axis."""

    def __init__(self, problem: Problem, span: StackedSpan, knots: Array) -> None:
        self._problem = problem
        self._span = span  # type: ignore[assignment]
        self._explained, self._detrended = span.split(problem.sample.y)
        self._edges = problem.shape.edges(problem.sample.x)
        _, self._direction, self._change = problem.shape.hinge(0, 1)
        self.set_knots(knots)

    def take(self, samples: Array) -> Self:
        part, whole = copy(self), self._problem.sample
        assert whole.weights is not None
        assert isinstance(self._span, StackedSpan)
        rows = replace(whole, y=whole.y[samples], weights=whole.weights[samples])
        part._problem = replace(self._problem, sample=rows)
        part._span = self._span.take(samples)
        part._denominator = tuple(each[samples] for each in self._denominator)
        for name in (
            "explained",
            "detrended",
            "norms",
            "noise",
            "cell_noise",
            "error",
            "least",
        ):
            setattr(part, f"_{name}", getattr(self, f"_{name}")[samples])
        return part

    def touching(self, residuals: Array, kind: Kind) -> Curve:
        return self._profile([self._working_response(residuals, 0, kind)], kind, False)


def search_stack(
    problem: Problem, region: Region, y: Array, weights: Array, start: Array
) -> StackFits:
    """Return each sample's best fit at one level. ``start`` holds nearby residuals."""
    search = _Search(problem, region, y, weights, start)
    for n_rounds in range(_MOST_ROUNDS):
        if not search.advance(n_rounds):
            break
    return search.fits()


class _Search:
    """The bounds and the best fits. Knots come before cells along the last axis."""

    def __init__(
        self, problem: Problem, region: Region, y: Array, weights: Array, start: Array
    ) -> None:
        self._problem = problem
        sample, count = problem.sample, len(weights)
        self._line = Span(problem.design(NO_THRESHOLDS), sample.weights)
        span = StackedSpan(self._line.basis, weights)
        self._y, self._weights = y, weights
        self._reach = _interiors(sample, problem, weights).clip(region.low, region.high)
        self._values = distinct(sample.between(region.low, region.high))
        stride = (
            1
            if self._values.size <= _FINE_VALUES
            else 3 * isqrt(self._values.size) // 4
        )
        knots = np.union1d(self._values[::stride], [region.low, region.high])
        knots = np.union1d(knots, self._reach)
        stacked = replace(problem, sample=replace(sample, y=y, weights=weights))
        self._scan = _StackScan(stacked, span, knots)
        self._active = np.arange(count)
        self._residuals = np.broadcast_to(start, weights.shape)
        self._lower = np.where(self._outside(), np.inf, 0.0)
        self._losses = np.full(count, np.inf)
        self._thresholds = np.zeros(count)
        self._coef = np.zeros((count, len(self._line.basis) + 1))
        self._points_left = np.zeros(count, dtype=bool)
        self._proven = np.zeros(count, dtype=bool)
        self._keep(span.is_sound & (self._reach[:, 0] < self._reach[:, 1]))

    def _outside(self) -> Array:
        knots, (low, high) = self._scan.hinges.knots, self._reach.T[..., None]
        outside = (knots < low) | (knots > high)
        return np.hstack([outside, outside[:, :-1] | outside[:, 1:]])

    def _keep(self, kept: Array) -> None:
        if not kept.all():
            self._active, self._lower = self._active[kept], self._lower[kept]
            self._residuals = self._residuals[kept]
            self._scan = self._scan.take(kept)

    def _tighten(self) -> Curve:
        curve = self._scan.touching(self._residuals, "lower")
        np.maximum(
            self._lower, np.hstack([curve.at_knots, curve.in_cells]), out=self._lower
        )
        return curve

    def _open(self) -> Array:
        return self._lower < self._losses[self._active, None] * (1 - self._problem.tol)

    def _drop_proven(self) -> bool:
        """Return whether any sample is left."""
        is_open = np.asarray(self._open().any(axis=1))
        self._proven[self._active[~is_open]] = True
        self._keep(is_open)
        return bool(self._active.size)

    def advance(self, n_rounds: int) -> bool:
        """Bound, split and solve once more. Return whether any sample is left."""
        if not self._active.size:
            return False
        at_mean = self._problem.taus == (0.5,)
        if at_mean and n_rounds == 0:
            guess = self._tighten()
            # The knots' bounds are their losses, so no fit is needed to judge the
            # cells.
            least = self._lower[:, : guess.at_knots.shape[1]].min(axis=1, keepdims=True)
            self._guess = (
                self._tighten() if self._split(self._lower <= least) else guess
            )
        elif at_mean:
            self._split(self._open())
            self._guess = self._tighten()
        elif n_rounds == 0:
            self._guess = self._scan.touching(self._residuals, "guess")
        else:
            guess = self._tighten()
            if self._split(self._open()):
                guess = self._tighten()
            before = self._active
            if not self._drop_proven():
                return False
            if n_rounds < _GUESSED_ROUNDS:
                self._guess = self._scan.touching(self._residuals, "guess")
            else:
                kept = np.isin(before, self._active)
                self._guess = Curve(
                    guess.at_knots[kept], guess.in_cells[kept], guess.offsets[kept]
                )
        self._solve()
        return self._drop_proven()

    def _split(self, is_open: Array) -> bool:
        """Split the wide cells that any sample has open into gaps, if there are any."""
        hinges = self._scan.hinges
        old = hinges.knots
        wide = is_open[:, old.size :].any(axis=0) & (hinges.n_inside > 0)
        if not wide.any():
            return False
        knots = np.union1d(old, self._values[wide[old.searchsorted(self._values) - 1]])
        at_knots, in_cells = inherited(
            old, knots, *np.split(self._lower, [old.size], 1)
        )
        self._lower = np.hstack([at_knots, in_cells])
        self._scan.set_knots(knots)
        return True

    def _solve(self) -> None:
        """Solve each sample's most promising knot or gap, as ``Bounds`` does."""
        hinges, guess, active = self._scan.hinges, self._guess, self._active
        knots, x = hinges.knots, self._problem.sample.x
        guesses = guess.by_place(hinges.widths)
        is_open = self._open()
        is_open[:, knots.size :] &= hinges.n_inside <= 0
        choices = np.where(is_open, guesses.clip(-1e300, 1e300), np.inf).argmin(axis=1)
        in_gap, index = np.divmod(choices, knots.size)
        places, points_left = knots[index], hinges.points_left[index]
        design = np.empty((active.size, len(self._line.basis) + 2, x.size))
        design[:, :-2] = self._line.basis
        distances = x - places[:, None]
        steps = (distances > 0) * 1.0 - points_left[:, None]
        np.multiply(distances, steps, out=design[:, -2])
        np.multiply(steps, in_gap[:, None], out=design[:, -1])
        (tau,) = self._problem.taus
        coef, self._residuals, losses, sound = fit_als_stack(
            design, self._y[active], self._weights[active], tau, self._residuals
        )
        # Moving the knot by e adds -e times the step to either hinge.
        offsets = -coef[:, -1] / np.where(coef[:, -2] == 0, np.inf, coef[:, -2])
        shares = offsets / np.append(hinges.widths, 1.0)[index].clip(1e-300)
        losses[(in_gap > 0) & ~((shares > SNAP) & (shares < 1 - SNAP))] = np.inf
        self._lower[np.arange(active.size), choices] = losses
        better = losses < self._losses[active]
        winners = active[better]
        self._losses[winners] = losses[better]
        self._thresholds[winners] = (places + offsets)[better]
        self._coef[winners] = coef[better, :-1]
        self._points_left[winners] = points_left[better]
        self._keep(sound & is_open.any(axis=1) & (losses > self._floor))

    @property
    def _floor(self) -> float:
        sample = self._problem.sample
        return max(1e3 * sample.loss_floor, 1e-12 * float(sample.y @ sample.y))

    def fits(self) -> StackFits:
        shape, origin = self._problem.shape, self._problem.sample.origin
        of_line = self._coef[:, :-1] @ self._line.factor.transform
        height, slopes, effects = shape.split(of_line, 0)
        height = height + slopes[:, 0] * (self._thresholds - origin)
        changes = (
            np.where(self._points_left[:, None], [-1, 0], [0, 1]) * self._coef[:, -1:]
        )
        coef = shape.join(Parts(height, slopes + changes, effects))
        return StackFits(self._thresholds, coef, self._losses, self._proven)


def _interiors(sample: Sample, problem: Problem, weights: Array) -> Array:
    """Return each sample's ``Sample.interior``, of shape (n_samples, 2)."""
    x, drawn = sample.x, weights > 0
    first = x[drawn.argmax(axis=1)]
    last = x[::-1][drawn[:, ::-1].argmax(axis=1)]
    inner = drawn & (x > first[:, None]) & (x < last[:, None])
    left, right = problem.shape.fixed_ends
    low = first if left else x[inner.argmax(axis=1)]
    high = last if right else x[::-1][inner[:, ::-1].argmax(axis=1)]
    return np.column_stack([low, np.where(inner.any(axis=1), high, low)])
