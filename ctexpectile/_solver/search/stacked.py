"""Many fits of one threshold at once: the same rows, each time with other weights.

The scan, its bounds and the solves all run along a leading axis of samples, and a
sample is dropped when it is proven. This is ``branch_and_bound.py`` without its guards.
A sample that would need one, since it is ill conditioned, perfect or slow to close, is
left to that search. It makes a bootstrap of small data about ten times faster.
"""

from math import isqrt
from typing import NamedTuple

import numpy as np

from ctexpectile._model.shape import NO_THRESHOLDS, Parts, Shape
from ctexpectile._solver.als import fit_als_stack
from ctexpectile._solver.bounds.curves import Curve, Kind, refined
from ctexpectile._solver.bounds.gains import HingeNorms
from ctexpectile._solver.bounds.scan import profile_curve, working_response
from ctexpectile._solver.hinges import hinges_across
from ctexpectile._solver.linalg import Span, StackedSpan
from ctexpectile._solver.problem import GAP_END, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, between, distinct
from ctexpectile._typing import Array

# Up to so many values of x are all knots from the start. More would save a round of
# splitting, and make every scan of the whole stack dearer.
_MOST_VALUES_AS_KNOTS = 256
# A sample that is still open after so many rounds is quicker to finish alone.
_MOST_ROUNDS = 40
# In so many first rounds, a guess is worth its scan. Later the lower bound will do.
_GUESSED_ROUNDS = 2


class StackFits(NamedTuple):
    """Each sample's best fit. Its entries mean nothing where ``proven`` is false."""

    thresholds: Array
    coef: Array
    losses: Array
    proven: Array


def can_stack(shape: Shape, region: Region, n_thresholds: int) -> bool:
    return n_thresholds == 1 and shape.is_free and region.candidates is None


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
    """Each sample's bounds and best fit. Along the last axis, knots precede cells."""

    def __init__(
        self, problem: Problem, region: Region, y: Array, weights: Array, start: Array
    ) -> None:
        self._problem = problem
        sample, count = problem.sample, len(weights)
        self._line = Span(problem.design(NO_THRESHOLDS), sample.weights)
        self._span = StackedSpan(np.asarray(self._line.basis), weights)
        self._projected_y = self._span.split(y)[1]
        self._y = y
        self._ranges = _interiors(sample, problem, weights).clip(
            region.low, region.high
        )
        self._values = distinct(between(sample.x, region.low, region.high))
        stride = (
            1
            if self._values.size <= _MOST_VALUES_AS_KNOTS
            else 3 * isqrt(self._values.size) // 4
        )
        knots = np.union1d(self._values[::stride], [region.low, region.high])
        self._set_knots(np.union1d(knots, self._ranges))
        self._active = np.arange(count)
        self._residuals = np.broadcast_to(start, weights.shape)
        self._lower = np.where(self._outside(), np.inf, 0.0)
        self._losses = np.full(count, np.inf)
        self._thresholds = np.zeros(count)
        self._coef = np.zeros((count, len(self._line.basis) + 1))
        self._points_left = np.zeros(count, dtype=bool)
        self._proven = np.zeros(count, dtype=bool)
        self._keep(
            self._span.is_well_conditioned & (self._ranges[:, 0] < self._ranges[:, 1])
        )

    def _set_knots(self, knots: Array) -> None:
        problem = self._problem
        self._hinges = hinges_across(problem.shape, problem.sample.x, knots)
        self._norms = HingeNorms.of(self._hinges, self._span)

    def _scan(self, kind: Kind) -> Curve:
        """Return each sample's bound or guess that touches its latest fit."""
        span, (tau,) = self._span, self._problem.taus
        level = working_response(span, self._projected_y, self._residuals, tau, kind)
        return profile_curve(self._hinges, self._norms, span.weights, [level], kind)

    def _outside(self) -> Array:
        """Say which knots and cells lie outside each sample's own range."""
        knots, (low, high) = self._hinges.knots, self._ranges.T[..., None]
        outside = (knots < low) | (knots > high)
        return np.hstack([outside, outside[:, :-1] | outside[:, 1:]])

    def _keep(self, kept: Array) -> None:
        """Keep only these samples in the stack."""
        if kept.all():
            return
        self._active = self._active[kept]
        self._lower = self._lower[kept]
        self._residuals = self._residuals[kept]
        self._y = self._y[kept]
        self._projected_y = self._projected_y[kept]
        self._span = self._span.take(kept)
        self._norms = self._norms.take(kept)

    def _tighten(self) -> Curve:
        curve = self._scan("lower")
        np.maximum(
            self._lower, np.hstack([curve.at_knots, curve.in_cells]), out=self._lower
        )
        return curve

    def _open(self) -> Array:
        return self._lower < self._losses[self._active, None] * (1 - self._problem.tol)

    def _drop_proven(self) -> Array:
        """Drop the samples with nothing open, and say which were kept."""
        is_open = np.asarray(self._open().any(axis=1))
        self._proven[self._active[~is_open]] = True
        self._keep(is_open)
        return is_open

    def advance(self, n_rounds: int) -> bool:
        """Bound, split and solve once more. Return whether any sample is left."""
        if not self._active.size:
            return False
        if self._problem.taus == (0.5,):
            guess = self._exact_curve(is_first=n_rounds == 0)
        elif n_rounds == 0:
            guess = self._scan("guess")
        else:
            lower = self._tighten()
            if self._split(self._open()):
                lower = self._tighten()
            kept = self._drop_proven()
            if not kept.any():
                return False
            if n_rounds < _GUESSED_ROUNDS:
                guess = self._scan("guess")
            else:
                guess = Curve(
                    lower.at_knots[kept], lower.in_cells[kept], lower.offsets[kept]
                )
        self._solve(guess)
        return bool(self._drop_proven().any())

    def _exact_curve(self, is_first: bool) -> Curve:
        """Return the bound at the mean, where it is the loss itself at each knot."""
        if not is_first:
            self._split(self._open())
            return self._tighten()
        # So no fit is needed to tell which cells matter.
        curve = self._tighten()
        least = self._lower[:, : self._hinges.knots.size].min(axis=1, keepdims=True)
        return self._tighten() if self._split(self._lower <= least) else curve

    def _split(self, is_open: Array) -> bool:
        """Split the wide cells that any sample has open into gaps, if there are any."""
        hinges = self._hinges
        old = hinges.knots
        wide = is_open[:, old.size :].any(axis=0) & (hinges.n_inside > 0)
        if not wide.any():
            return False
        knots = np.union1d(old, self._values[wide[old.searchsorted(self._values) - 1]])
        at_knots, in_cells = refined(old, knots, *np.split(self._lower, [old.size], 1))
        self._lower = np.hstack([at_knots, in_cells])
        self._set_knots(knots)
        return True

    def _solve(self, guess: Curve) -> None:
        """Solve each sample's most promising knot or gap, as ``Partition`` does."""
        hinges, active = self._hinges, self._active
        knots, x = hinges.knots, self._problem.sample.x
        guesses = guess.at_knots_and_cells(hinges.widths)
        is_open = self._open()
        is_open[:, knots.size :] &= hinges.n_inside <= 0
        choices = np.where(is_open, guesses.clip(-1e300, 1e300), np.inf).argmin(axis=1)
        in_gap, index = np.divmod(choices, knots.size)
        positions, points_left = knots[index], hinges.points_left[index]
        # The design is the line, the hinge at the knot, and in a gap also its step.
        per_sample = np.empty((2, active.size, x.size))
        hinge, step = per_sample
        np.subtract(x, positions[:, None], out=hinge)
        np.subtract(hinge > 0, points_left[:, None], out=step, dtype=float)
        hinge *= step
        step *= in_gap[:, None]
        (tau,) = self._problem.taus
        coef, self._residuals, losses, converged = fit_als_stack(
            self._span.variables,
            per_sample,
            self._y,
            self._span.weights,
            tau,
            self._residuals,
        )
        # Moving the knot by e adds -e times the step to either hinge.
        offsets = -coef[:, -1] / np.where(coef[:, -2] == 0, np.inf, coef[:, -2])
        shares = offsets / np.append(hinges.widths, 1.0)[index].clip(1e-300)
        losses[(in_gap > 0) & ~((shares > GAP_END) & (shares < 1 - GAP_END))] = np.inf
        self._lower[np.arange(active.size), choices] = losses
        better = losses < self._losses[active]
        winners = active[better]
        self._losses[winners] = losses[better]
        self._thresholds[winners] = (positions + offsets)[better]
        self._coef[winners] = coef[better, :-1]
        self._points_left[winners] = points_left[better]
        self._keep(converged & is_open.any(axis=1) & (losses > self._floor))

    @property
    def _floor(self) -> float:
        sample = self._problem.sample
        return max(1e3 * sample.loss_floor, 1e-12 * float(sample.y @ sample.y))

    def fits(self) -> StackFits:
        shape, origin = self._problem.shape, self._problem.sample.origin
        of_line = self._coef[:, :-1] @ self._line.factor.transform
        height, slopes, effects, _ = shape.split(of_line, 0)
        height = height + slopes[:, 0] * (self._thresholds - origin)
        changes = (
            np.where(self._points_left[:, None], [-1, 0], [0, 1]) * self._coef[:, -1:]
        )
        coef = shape.join(Parts(height, slopes + changes, effects))
        return StackFits(self._thresholds, coef, self._losses, self._proven)


def _interiors(sample: Sample, problem: Problem, weights: Array) -> Array:
    """Return the range of thresholds that each sample's rows identify.

    It is each one's ``Sample.interior``, in an array of shape (n_samples, 2).
    """
    x, drawn = sample.x, weights > 0
    first = x[drawn.argmax(axis=1)]
    last = x[::-1][drawn[:, ::-1].argmax(axis=1)]
    inner = drawn & (x > first[:, None]) & (x < last[:, None])
    left, right = problem.shape.fixed_ends
    low = first if left else x[inner.argmax(axis=1)]
    high = last if right else x[::-1][inner[:, ::-1].argmax(axis=1)]
    return np.column_stack([low, np.where(inner.any(axis=1), high, low)])
