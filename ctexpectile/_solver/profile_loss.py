"""The profile loss: the least loss at given thresholds, over all the coefficients.

Every search and every confidence set is written against ``ProfileLoss``. It asks for
the fit at given thresholds, for the feasible set, and for bounds where there are any.

=============  ========================================================================
``SingleFit``  one sample at one level
``ConvexFit``  the same, under a loss that is not the squared one
``LevelSum``   one sample at several levels that share their thresholds
``GroupSum``   several samples that share their thresholds, with their own coefficients
=============  ========================================================================
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, starmap
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ctexpectile._shape import Shape
from ctexpectile._solver.bounds.active_set import BoundedScan, scan_of
from ctexpectile._solver.bounds.curves import ROUNDING, Curve, Kind, add_curves
from ctexpectile._solver.bounds.scan import Scan
from ctexpectile._solver.convex import ConvexProblem
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.newton import asymmetry
from ctexpectile._solver.problem import Fit, Problem, ProfilePoint
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

Point = TypeVar("Point", bound=ProfilePoint)
_Guide = TypeVar("_Guide", bound=ProfilePoint, contravariant=True)

# A bound is a sum of several terms, each with its own rounding. Too small a multiple
# would have a search split cells that no bound can close; too large, stop it early.
_ROUNDINGS_IN_A_BOUND = 20
# A group's scan takes up to a megabyte. Past so many groups, it is made anew each time.
_MOST_SCANS_KEPT = 200


class ProfileBounds(Protocol[_Guide]):
    """Bounds on the profile of one threshold, at some knots and between them."""

    @property
    def is_exact(self) -> bool:
        """Whether they are the same whichever fit they are given."""

    def set_knots(self, knots: Array) -> None: ...

    def curve(self, fit: _Guide | None, kind: Kind) -> Curve:
        """Return the bound, or the guess, that is tightest near this fit."""


@dataclass(frozen=True)
class Relaxation(Generic[Point]):
    """A convex problem's answer for thresholds that lie strictly inside gaps in x."""

    # A bound on any such fit that is better than those at the gaps' ends. So it is
    # infinite if there is none.
    lower: float
    attained: bool  # whether `fit` is feasible, and so is their optimum
    fit: Point


class WeightedRows(NamedTuple):
    """One weighted least-squares term in the IRLS approximation to a loss."""

    sample: Sample
    weights: Array


@dataclass(frozen=True)
class ProfileLoss(ABC, Generic[Point]):
    """A loss as a function of the thresholds alone.

    ``tol`` is the relative excess loss at which a search may stop. A subclass need not
    have ``bounds``. Without them, a confidence set is found by stepping.
    """

    feasible: FeasibleSet
    tol: float

    @property
    @abstractmethod
    def problems(self) -> tuple[Problem, ...]:
        """The losses that are summed, one for each sample."""

    @abstractmethod
    def parts(self, fit: Point) -> tuple[Fit, ...]:
        """Return each problem's own fit."""

    @abstractmethod
    def solve(self, thresholds: Array, start: Point | None = None) -> Point:
        """Return the fit at these thresholds, warm-started from a nearby one."""

    @abstractmethod
    def relax(
        self, lows: Array, highs: Array, start: Point | None
    ) -> Relaxation[Point]:
        """Bound the loss with each threshold in a gap, or fixed at equal ends."""

    def bounds(self, others: Array, knots: Array) -> ProfileBounds[Point] | None:
        """Return bounds for a threshold among the knots, with ``others`` fixed."""
        return None

    def with_pair_bounds(self, n_thresholds: int) -> "SingleFit | None":
        """Return this loss, or a relaxation of it, if two thresholds can be proven."""
        return None

    @property
    def region(self) -> Region:
        return self.feasible.region

    @property
    def shape(self) -> Shape:
        return self.problems[0].shape

    @property
    def max_iter(self) -> int:
        return self.problems[0].max_iter

    @property
    def x(self) -> Array:
        """All rows' x, in ascending order. The loss has a kink at each."""
        return self.problems[0].sample.x

    @property
    def kinks(self) -> list[float]:
        """The thresholds, beside the values of x, at which the loss has a kink."""
        return self.shape.pivots

    @property
    def is_squared(self) -> bool:
        return self.problems[0].sample.loss.is_squared

    @property
    def asymmetry(self) -> float:
        """The greatest ratio of a row's two weights, which is 1 at the mean."""
        return max(asymmetry(problem.taus) for problem in self.problems)

    @property
    def resolution(self) -> float:
        """The difference in loss that bounds cannot resolve, for their rounding."""
        total = 0.0
        for problem in self.problems:
            y, weights = problem.sample.y, problem.sample.weights
            total += sum(problem.level_weights) * float(weigh(y, weights) @ y)
        return _ROUNDINGS_IN_A_BOUND * ROUNDING * total

    def within(self, region: Region) -> Self:
        """Return the same loss on another region."""
        return replace(
            self, feasible=FeasibleSet(region, self.shape, *self.feasible.samples)
        )

    @abstractmethod
    def with_shape(self, shape: Shape) -> Self:
        """Return the loss of the same rows, for curves of another shape."""

    def is_perfect(self, fit: Point) -> bool:
        """Say whether nothing is left of the loss but rounding."""
        return all(map(Problem.is_perfect, self.problems, self.parts(fit)))

    def newton_step(self, fit: Point, free: Array) -> Array:
        """Return the Gauss-Newton step of the free thresholds, and 0 for the rest."""
        n_free = np.count_nonzero(free)
        gradient, hessian = np.zeros(n_free), np.zeros((n_free, n_free))
        for problem, part in zip(self.problems, self.parts(fit), strict=True):
            # A part whose threshold was clipped does not follow it.
            if (part.thresholds == fit.thresholds).all():
                working, at = problem.linearised(part)
                own_gradient, own_hessian = working.derivatives(at, free)
                gradient += own_gradient
                hessian += own_hessian
        step = np.zeros(fit.thresholds.size)
        step[free] = -np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        return step

    def least_squares_terms(self, fit: Point | None) -> list[WeightedRows]:
        """Return the loss with its IRLS weights frozen at a fit's, or at the mean's."""
        if fit is None:
            return [
                WeightedRows(p.sample, p.level_weights[0] * (p.sample.row_weights / 2))
                for p in (problem.working_problem(None) for problem in self.problems)
            ]
        return [
            WeightedRows(problem.sample, level_weight * weights)
            for problem, part in self._linearised(fit)
            for level_weight, weights in zip(
                problem.level_weights, problem.weights(part.residuals), strict=True
            )
        ]

    def least_squares_loss(self, fit: Point) -> float:
        """Return those terms' sum at that fit. Another loss differs by a constant."""
        return sum(part.loss for _, part in self._linearised(fit))

    def _linearised(self, fit: Point) -> Iterator[tuple[Problem, Fit]]:
        return map(Problem.linearised, self.problems, self.parts(fit))


@dataclass(frozen=True)
class LevelSum(ProfileLoss[Fit]):
    """The weighted sum of one sample's profile losses at several levels."""

    problem: Problem

    @property
    def problems(self) -> tuple[Problem, ...]:
        return (self.problem,)

    def parts(self, fit: Fit) -> tuple[Fit, ...]:
        return (fit,)

    def with_shape(self, shape: Shape) -> Self:
        problem = replace(self.problem, shape=shape)
        return replace(self, problem=problem).within(self.region)

    def solve(self, thresholds: Array, start: Fit | None = None) -> Fit:
        return self.problem.solve(thresholds, start)

    def relax(self, lows: Array, highs: Array, start: Fit | None) -> Relaxation[Fit]:
        """Let each level bend at its own place in the gap."""
        fit, _ = self.problem.solve_in_gaps(lows, highs, start)
        return Relaxation(fit.loss, False, fit)

    def bounds(self, others: Array, knots: Array) -> ProfileBounds[Fit] | None:
        return scan_of(self.problem, others, knots)


@dataclass(frozen=True)
class SingleFit(LevelSum):
    """One level, for which a gap can be solved exactly."""

    @property
    def resolution(self) -> float:
        return 0.0  # What a bound cannot close is solved instead.

    def relax(self, lows: Array, highs: Array, start: Fit | None) -> Relaxation[Fit]:
        fit, inside = self.problem.solve_in_gaps(lows, highs, start)
        return Relaxation(fit.loss if inside else np.inf, inside, fit)

    def with_pair_bounds(self, n_thresholds: int) -> "SingleFit | None":
        """Drop the bounds on the slopes. Flat ends may remain, but no other shape."""
        shape = self.shape.relaxed(n_thresholds)
        if shape is None or self.region.candidates is not None:
            return None
        return self.with_shape(shape)


@dataclass(frozen=True)
class ConvexFit(LevelSum):
    """One level of a loss that bounds one cell at a time: see ``bisection.py``."""

    problem: ConvexProblem

    def bounds(self, others: Array, knots: Array) -> None:
        return None


def profile_loss(problem: Problem, region: Region) -> LevelSum:
    """Return the profile loss of one sample, at its one level or its several."""
    feasible = FeasibleSet(region, problem.shape, problem.sample)
    if isinstance(problem, ConvexProblem):
        return ConvexFit(feasible, problem.tol, problem)
    kind = SingleFit if len(problem.taus) == 1 else LevelSum
    return kind(feasible, problem.tol, problem)


@dataclass(frozen=True)
class GroupFits(ProfilePoint):
    """Each group's fit at the shared thresholds."""

    parts: tuple[Fit, ...]

    @classmethod
    def of(cls, thresholds: Array, parts: list[Fit]) -> "GroupFits":
        return cls(
            thresholds=thresholds,
            loss=sum(part.loss for part in parts),
            losses=np.concatenate([part.losses for part in parts]),
            converged=all(part.converged for part in parts),
            parts=tuple(parts),
        )


@dataclass(frozen=True)
class GroupSum(ProfileLoss[GroupFits]):
    """The sum of several samples' profile losses, each with its level's weight.

    With ``limits``, a row for each group, a group sees the threshold clipped to those.
    Its loss is then constant beyond the range that its own x can identify.
    """

    groups: tuple[Problem, ...]
    limits: Array | None = None

    @property
    def problems(self) -> tuple[Problem, ...]:
        return self.groups

    @cached_property
    def x(self) -> Array:
        """All rows' x, and any limits, at which the loss has a kink too."""
        limits = np.empty(0) if self.limits is None else self.limits.ravel()
        return np.sort(np.concatenate([limits, *(p.sample.x for p in self.groups)]))

    def parts(self, fit: GroupFits) -> tuple[Fit, ...]:
        return fit.parts

    def with_shape(self, shape: Shape) -> Self:
        groups = tuple(replace(group, shape=shape) for group in self.groups)
        return replace(self, groups=groups).within(self.region)

    def seen_by(self, group: int, thresholds: Array) -> Array:
        if self.limits is None:
            return thresholds
        return thresholds.clip(*self.limits[group])

    def solve(self, thresholds: Array, start: GroupFits | None = None) -> GroupFits:
        parts = [
            problem.solve(self.seen_by(group, thresholds), _part_of(start, group))
            for group, problem in enumerate(self.groups)
        ]
        return GroupFits.of(thresholds, parts)

    def relax(
        self, lows: Array, highs: Array, start: GroupFits | None
    ) -> Relaxation[GroupFits]:
        """Let each group bend at its own place in the gap."""
        parts = [
            problem.solve_in_gaps(
                self.seen_by(group, lows),
                self.seen_by(group, highs),
                _part_of(start, group),
            )[0]
            for group, problem in enumerate(self.groups)
        ]
        fit = GroupFits.of(lows, parts)
        return Relaxation(fit.loss, False, fit)

    def bounds(self, others: Array, knots: Array) -> ProfileBounds[GroupFits] | None:
        return _SumOfBounds(self, others, knots) if self.is_squared else None


def _part_of(fit: GroupFits | None, group: int) -> Fit | None:
    return None if fit is None else fit.parts[group]


class _SumOfBounds:
    """The groups' bounds add up, as their losses do."""

    def __init__(self, profile: GroupSum, others: Array, knots: Array) -> None:
        self._profile = profile
        self._others = others
        self._knots = knots
        self._kept = list(
            map(self._scan, range(len(profile.groups))[:_MOST_SCANS_KEPT])
        )
        self.is_exact = profile.asymmetry == 1 and self._kept[0].is_exact

    def _scan(self, group: int) -> Scan | BoundedScan:
        knots = self._profile.seen_by(group, self._knots)
        return scan_of(self._profile.groups[group], self._others, knots)

    def set_knots(self, knots: Array) -> None:
        self._knots = knots
        for group, scan in enumerate(self._kept):
            scan.set_knots(self._profile.seen_by(group, knots))

    def curve(self, fit: GroupFits | None, kind: Kind) -> Curve:
        def of_group(group: int, scan: Scan | BoundedScan) -> Curve:
            curve = scan.curve(_part_of(fit, group), kind, with_chords=kind == "lower")
            if curve.chords is not None:
                # A group's chord across part of a cell says nothing of the whole.
                widths = np.diff(self._profile.seen_by(group, self._knots))
                curve.chords[
                    :, (widths > 0) & (widths < np.diff(self._knots))
                ] = -np.inf
            return curve

        rest = range(len(self._kept), len(self._profile.groups))
        scans = chain(self._kept, map(self._scan, rest))
        return add_curves(starmap(of_group, enumerate(scans)))
