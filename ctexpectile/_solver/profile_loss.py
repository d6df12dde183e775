"""The profile loss: the least loss at given thresholds, over all the coefficients.

This module has the interface, and ``profiles/`` has the kinds that implement it. Each
kind chooses its own search (``minimise``) and finds its own confidence set
(``sublevel_set``), so no caller needs to know which kind it holds.

=============  ========================================================================
``SingleFit``  bends in one sample at one expectile level
``ConvexFit``  bends in one sample at one level, under a loss other than the squared
``Unproven``   the same, where a threshold moves by guesses alone
``LevelSum``   bends that several expectile levels of one sample share
``GroupSum``   bends that several samples share, each with its own coefficients
``JumpFit``    jumps in one sample at one expectile level
=============  ========================================================================
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._solver.bounds.curves import ROUNDING, Curve, Kind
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

# Takes a warm start, a threshold's index, the two ends of its range, and a loss. It
# returns a fit in that range with a lower loss, or None if there is proven to be none.
SearchBelow = Callable[[Fit, int, float, float, float], Fit | None]


@dataclass(frozen=True)
class Optimum(Generic[Point]):
    """A search's best fit, with a proven bound on its relative excess loss."""

    fit: Point
    excess_bound: float = np.nan  # NaN where nothing is proven
    finished: bool = True  # False if the cap on the work stopped the search
    passed_over: Array | None = None  # far better thresholds, outside the range


@dataclass(frozen=True)
class SublevelSet:
    """The positions of one threshold whose profile loss is at most the cutoff."""

    pieces: Array  # (m, 2), disjoint and ascending
    cutoff: float
    feasible_range: tuple[float, float]
    finished: bool = True  # if not, what was left undecided is included
    # A jump's set is made of whole gaps in x. These are all the thresholds at each of
    # its gaps, of shape (n_gaps, K), and a lower bound on the loss there.
    gaps: Array = field(default_factory=lambda: np.empty((0, 0)))
    gap_losses: Array = field(default_factory=lambda: np.empty(0))

    @property
    def hull(self) -> Array:
        return self.pieces[[0, -1], [0, 1]]

    @property
    def open_ends(self) -> Array:
        """Whether the range, not the data, ends the set on the left and the right."""
        return np.asarray(self.hull == self.feasible_range)

    @property
    def is_one_gap(self) -> bool:
        """Whether this is a jump's set, and as small as one can be."""
        return bool(self.gaps.size and (self.gaps == self.gaps[0]).all())

    def contains(self, positions: Array) -> Array:
        """Say which of some positions lie in the set."""
        lows, highs = self.pieces.T[..., None]
        return np.asarray(((lows <= positions) & (positions <= highs)).any(axis=0))

    def cut_to(self, low: float, high: float) -> Self:
        kept = (self.pieces[:, 1] >= low) & (self.pieces[:, 0] <= high)
        return replace(self, pieces=self.pieces[kept].clip(low, high))


class ProfileBounds(Protocol[_Guide]):
    """Bounds on the profile of one threshold, at some knots and between them."""

    @property
    def is_exact(self) -> bool:
        """Whether the bounds are the same whichever fit they are given."""

    def set_knots(self, knots: Array) -> None: ...

    def curve(self, fit: _Guide | None, kind: Kind) -> Curve:
        """Return the bound, or the guess, that is tightest near this fit."""


@dataclass(frozen=True)
class Relaxation(Generic[Point]):
    """The convex relaxation's result, for thresholds strictly inside gaps in x."""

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

    ``tol`` is the relative excess loss at which a search may stop.
    """

    feasible: FeasibleSet
    tol: float
    # Whether the loss is continuous in the thresholds, so that rows can be binned.
    is_continuous: ClassVar[bool] = False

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

    def minimise(
        self,
        n_thresholds: int,
        *,
        start: Point | None = None,
        n_jobs: int | None = None,
        prove: bool = True,
    ) -> Optimum[Point]:
        """Return the best fit with this many thresholds, which must have room.

        ``start`` is a warm start. Without ``prove``, the search skips its dearest exact
        steps: those for pairs of thresholds, and all under a loss other than the
        squared.
        """
        if n_thresholds and not self.region.fixed:
            return self._search(n_thresholds, start, n_jobs, prove)
        given = self.region.candidates if n_thresholds else None
        fit = self.solve(NO_THRESHOLDS if given is None else given, start)
        return Optimum(fit, 0.0 if fit.converged else np.nan)

    @abstractmethod
    def _search(
        self, count: int, start: Point | None, n_jobs: int | None, prove: bool
    ) -> Optimum[Point]:
        """Return the best fit for ``minimise``, when some threshold is estimated."""

    def sketch(self, n_thresholds: int) -> Point:
        """Return a good fit from a short search, to judge if a long one could pay."""
        return self.minimise(n_thresholds, prove=False).fit

    @abstractmethod
    def sublevel_set(
        self, fit: Point, index: int, allowance: float, on_bins: "BendProfile | None"
    ) -> SublevelSet:
        """Return where one threshold can lie, at a loss of ``allowance`` above a fit.

        The other estimated thresholds are refitted at each position, on the binned rows
        of ``on_bins`` if that is given: see ``binning.py``.
        """

    @abstractmethod
    def refitter(
        self, fit: Point, index: int, on_bins: "BendProfile | None"
    ) -> Callable[[float], Point | None]:
        """Return a function that fixes one of several thresholds and refits the rest.

        That function takes the position, and returns ``None`` if the rest lack room.
        """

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
        """Return the sum of ``least_squares_terms`` at the fit that gave their weights.

        A loss other than the squared one differs from it by a constant.
        """
        return sum(part.loss for _, part in self._linearised(fit))

    def _linearised(self, fit: Point) -> Iterator[tuple[Problem, Fit]]:
        return map(Problem.linearised, self.problems, self.parts(fit))


@dataclass(frozen=True)
class OneSample(ProfileLoss[Fit]):
    """The profile loss of a single ``Problem``."""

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


@dataclass(frozen=True)
class BendProfile(ProfileLoss[Point]):
    """A profile loss that is continuous in t, as the searches in ``search/`` need.

    A kind need not have ``bounds``. Without them, a confidence set is found by
    stepping outward from the estimate.
    """

    is_continuous = True

    @abstractmethod
    def relax(
        self, lows: Array, highs: Array, start: Point | None
    ) -> Relaxation[Point]:
        """Bound the loss with each threshold in a gap, or fixed at equal ends."""

    @abstractmethod
    def bounds(self, others: Array, knots: Array) -> ProfileBounds[Point] | None:
        """Return bounds for a threshold among the knots, with ``others`` fixed."""

    @abstractmethod
    def minimise_one(
        self,
        others: Array,
        low: float,
        high: float,
        *,
        incumbent: Point | None = None,
        start: Point | None = None,
    ) -> Optimum[Point]:
        """Minimise over one threshold in ``[low, high]``, with ``others`` fixed.

        ``incumbent`` is a fit to beat, and ``start`` only a warm start.
        """

    def without_proofs(self) -> "BendProfile[Point]":
        """Return the same loss, on which one threshold moves as cheaply as it can."""
        return self

    def search_below(self, n_thresholds: int) -> SearchBelow | None:
        """Return a search that can prove a range to be outside a set, if any."""
        return None

    @property
    def resolution(self) -> float:
        """The difference in loss that bounds cannot resolve, for their rounding."""
        total = 0.0
        for problem in self.problems:
            y, weights = problem.sample.y, problem.sample.weights
            total += sum(problem.level_weights) * float(weigh(y, weights) @ y)
        return _ROUNDINGS_IN_A_BOUND * ROUNDING * total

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


@dataclass(frozen=True)
class OneSampleBends(OneSample, BendProfile[Fit]):
    """One sample's profile loss of bends, as the proof for two bends needs it."""
