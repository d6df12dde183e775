"""What is known so far about one threshold's profile loss, cell by cell.

Both the search for the minimum and that for a confidence set refine a partition of the
threshold's range. Only the cells that still matter to them are split or solved.
"""

from math import isqrt
from typing import Generic

import numpy as np

from ctexpectile._solver.bounds.curves import Curve, parent_cells, refined
from ctexpectile._solver.profile_loss import BendProfile, Point, ProfileLoss
from ctexpectile._solver.sample import between, distinct
from ctexpectile._typing import Array

# So many knots add little to the fixed cost of a scan, and save rounds of splitting.
_CHEAP_KNOTS = 1024
# On more rows than that, a knot costs a scan about as much as so many rows do.
_ROWS_PER_KNOT = 32
# Each sample of a sum has its own scan. They share the cheap knots, up to so many.
_MOST_SHARING = 8
# A gap without an exact solution is cut into so many parts. More need fewer rounds to
# close it, and make each round dearer.
_PARTS_OF_A_GAP = 8
# A search may make so many solves for each of `max_iter`. Easy data need a handful, and
# extreme levels without a bend need hundreds.
SOLVES_PER_ITERATION = 30


def first_knots(profile: ProfileLoss, low: float, high: float) -> Array:
    """Return the range's ends, any kinks, and its values of x, thinned if many."""
    inside, budget = between(profile.x, low, high), _knot_budget(profile)
    stride = 1
    if inside.size > min(budget, _CHEAP_KNOTS):
        stride = max(isqrt(inside.size) // 2, -(-inside.size // budget))
    knots = distinct(np.concatenate([[low], inside[::stride], [high]]))
    kinks = [kink for kink in profile.kinks if low < kink < high]
    return np.union1d(knots, kinks) if kinks else knots


def _knot_budget(profile: ProfileLoss) -> int:
    """Return how many knots one round may add."""
    sizes = [problem.sample.x.size for problem in profile.problems]
    cheap = _CHEAP_KNOTS // min(len(sizes), _MOST_SHARING)
    return max(cheap, max(sizes) // _ROWS_PER_KNOT)


class Partition(Generic[Point]):
    """Bounds on the profile loss at knots and in cells, tightened fit by fit.

    The knots lie within one segment of the fixed thresholds ``others``.
    """

    def __init__(
        self, profile: BendProfile[Point], others: Array, knots: Array
    ) -> None:
        self.profile = profile
        self.others = others
        self.index = int(others.searchsorted(knots[0]))
        self.bounds = profile.bounds(others, knots)
        self.knot_lower = np.zeros(knots.size)
        self.knot_upper = np.full(knots.size, np.inf)
        self.cell_lower = np.zeros(knots.size - 1)
        self.cell_upper = np.full(knots.size - 1, np.inf)
        # The gaps whose relaxation was not attained. Only finer bounds can close them.
        self.is_relaxed = np.zeros(knots.size - 1, dtype=bool)
        self.losses: dict[float, float] = {}
        self.latest: Point | None = None
        self.all_converged = True
        self.work = 0  # in solves
        self._set_knots(knots)

    def _set_knots(self, knots: Array) -> None:
        x = self.profile.x
        self.knots = knots
        self._first_inside = x.searchsorted(knots[:-1], "right")
        self._n_inside = x.searchsorted(knots[1:]) - self._first_inside
        self.is_wide = self._n_inside > 0
        self._exact_lower: Curve | None = None

    @property
    def has_exact_bounds(self) -> bool:
        return self.bounds is not None and self.bounds.is_exact

    @property
    def lowest(self) -> float:
        """The least loss that is not yet ruled out."""
        return min(self.knot_lower.min(), self.cell_lower.min(initial=np.inf))

    @property
    def is_exhausted(self) -> bool:
        """Whether the work has reached its cap."""
        return self.work >= SOLVES_PER_ITERATION * self.profile.max_iter

    def lower_bound(self, fit: Point | None) -> Curve:
        """Return the lower bound that touches this fit, which is 0 if none is known."""
        if self.bounds is None:
            return Curve(np.zeros(self.knots.size), *np.zeros((2, self.knots.size - 1)))
        return self.bounds.curve(fit, "lower")

    def tighten(self, fit: Point | None, *, both_sides: bool = False) -> Curve:
        """Add the bounds that touch this fit, and return the lower one."""
        if self._exact_lower is not None:
            return self._exact_lower
        lower = self.lower_bound(fit)
        np.maximum(self.knot_lower, lower.at_knots, out=self.knot_lower)
        np.maximum(self.cell_lower, lower.in_cells, out=self.cell_lower)
        if both_sides and self.bounds is not None:
            upper = self.bounds.curve(fit, "upper")
            np.minimum(self.knot_upper, upper.at_knots, out=self.knot_upper)
            np.minimum(self.cell_upper, upper.in_cells, out=self.cell_upper)
        if self.has_exact_bounds:  # No other fit could improve on these.
            self._exact_lower = lower
        return lower

    def _with(self, threshold: float) -> Array:
        before, after = self.others[: self.index], self.others[self.index :]
        return np.concatenate([before, [threshold], after])

    def _count(self, fit: Point) -> None:
        self.latest = fit
        self.all_converged &= fit.converged
        self.work += 1

    def solve_at(self, threshold: float) -> Point:
        """Solve with the threshold at one point."""
        fit = self.profile.solve(self._with(threshold), self.latest)
        self._count(fit)
        self.record(fit)
        return fit

    def record(self, fit: Point) -> None:
        """Note the profile loss's exact value at this fit's threshold."""
        threshold = float(fit.thresholds[self.index])
        self.losses[threshold] = fit.loss
        self._pin(threshold, fit.loss)

    def _pin(self, threshold: float, loss: float) -> None:
        """Set both bounds to a known loss, if its threshold is a knot."""
        index = self.knots.searchsorted(threshold)
        if index < self.knots.size and self.knots[index] == threshold:
            self.knot_lower[index] = self.knot_upper[index] = loss

    def solve_gap(self, cell: int, offset: float, target: float) -> Point | None:
        """Return the best fit found inside a gap, or ``None`` if it has none of use.

        ``offset`` guesses how far in that lies. No loss above ``target`` is of use.
        """
        low, high = self.knots[cell : cell + 2]
        relaxed = self.profile.relax(self._with(low), self._with(high), self.latest)
        self._count(relaxed.fit)
        if relaxed.attained:
            self.cell_lower[cell] = relaxed.lower
            self.record(relaxed.fit)
            return relaxed.fit
        self.cell_lower[cell] = max(self.cell_lower[cell], relaxed.lower)
        if relaxed.lower == np.inf or relaxed.lower > target:
            return None
        self.is_relaxed[cell] = True
        return self._descend_in_gap(low, high, offset)

    def _descend_in_gap(self, low: float, high: float, offset: float) -> Point:
        """Take Newton steps to a local minimum in a gap, and make that a knot."""
        middle = low / 2 + high / 2
        fit = self.solve_at(low + offset if low < low + offset < high else middle)
        free = np.arange(fit.thresholds.size) == self.index
        for _ in range(self.profile.max_iter):
            moved = fit.thresholds + self.profile.newton_step(fit, free)
            trial = self.solve_at(np.clip(moved[self.index], low, high))
            if not trial.beats(fit):
                break
            fit = trial
        self.add_knots(np.array([middle, fit.thresholds[self.index]]))
        self.latest = fit
        return fit

    def is_cheap_to_split(self, cells: Array) -> bool:
        """Say whether one round can make every x in these cells a knot."""
        return bool(self._n_inside[cells].sum() <= _knot_budget(self.profile))

    def split_wide(self, cells: Array) -> None:
        """Split wide cells at their values of x, as finely as the budget allows."""
        starts, counts = self._first_inside[cells], self._n_inside[cells]
        stride = -(-int(counts.sum()) // _knot_budget(self.profile))
        x = self.profile.x
        pieces = [
            x[start + min(stride, count) // 2 : start + count : stride]
            for start, count in zip(starts, counts, strict=True)
        ]
        self.add_knots(np.concatenate(pieces))

    def split_gaps(self, cells: Array) -> None:
        """Split gaps evenly: those with the least bounds, as the budget allows."""
        chosen = cells.nonzero()[0]
        most = max(_knot_budget(self.profile) // _PARTS_OF_A_GAP, 1)
        chosen = chosen[self.cell_lower[chosen].argsort()[:most]]
        low, high = self.knots[chosen], self.knots[chosen + 1]
        middle = low / 2 + high / 2
        no_number_inside = (middle <= low) | (middle >= high)
        self.cell_lower[chosen[no_number_inside]] = np.inf
        self.work += _PARTS_OF_A_GAP
        inner = np.linspace(low, high, _PARTS_OF_A_GAP + 1)[1:-1]
        self.add_knots(inner.clip(low, high).ravel())

    def add_knots(self, extra: Array) -> None:
        """Add knots, which inherit the bounds of the cells that they split."""
        old = self.knots
        knots = distinct(np.sort(np.concatenate([old, extra]), kind="stable"))
        self._set_knots(knots)
        self.knot_lower, self.cell_lower = refined(
            old, knots, self.knot_lower, self.cell_lower
        )
        self.knot_upper, self.cell_upper = refined(
            old, knots, self.knot_upper, self.cell_upper
        )
        self.is_relaxed = self.is_relaxed[parent_cells(old, knots)]
        for threshold, loss in self.losses.items():
            self._pin(threshold, loss)
        if self.bounds is not None:
            self.bounds.set_knots(knots)
