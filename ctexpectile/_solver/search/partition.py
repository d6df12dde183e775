"""What is known so far about one threshold's profile loss.

The range is cut at knots into cells. A cell with no x strictly inside is a gap,
and can be solved exactly. Wider cells are split only while they still matter.
"""

from dataclasses import replace
from math import isqrt

import numpy as np

from ctexpectile._solver.bounds.active_set import scan_of
from ctexpectile._solver.bounds.scan import Curve
from ctexpectile._solver.gap import as_one_bend
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.sample import distinct
from ctexpectile._typing import Array

# Up to this many rows, every distinct x is a knot from the start.
_FINE_ROWS = 1024


class Bounds:
    """Bounds on the least loss with one more threshold, tightened fit by fit.

    ``knots`` lie within one segment of the fixed thresholds ``others``.
    """

    def __init__(
        self, problem: Problem, others: Array, knots: Array, *, two_sided: bool = False
    ) -> None:
        self.problem = problem
        self.others = others
        self.knots = knots
        self.position = int(others.searchsorted(knots[0]))
        self.scan = scan_of(problem, others, knots)
        self.two_sided = two_sided
        self.knot_lower = np.zeros(knots.size)
        self.knot_upper = np.full(knots.size, np.inf)
        self.cell_lower = np.zeros(knots.size - 1)
        self.cell_upper = np.full(knots.size - 1, np.inf)
        self.losses: dict[float, float] = {}
        self.latest: Fit | None = None
        self.n_solves = 0
        self.all_converged = True
        self._exact: Curve | None = None

    @property
    def is_wide(self) -> Array:
        return self.scan.hinges.n_inside > 0

    @property
    def lowest(self) -> float:
        """The least loss that is not yet ruled out."""
        return min(self.knot_lower.min(), self.cell_lower.min(initial=np.inf))

    @property
    def is_exhausted(self) -> bool:
        """Whether the work has reached its cap."""
        return self.n_solves >= 30 * self.problem.max_iter

    def tighten(self, fit: Fit | None) -> Curve:
        """Add the bounds that touch this fit, and return the lower one."""
        if self._exact is not None:
            return self._exact
        lower = self.scan.curve(fit, "lower")
        np.maximum(self.knot_lower, lower.at_knots, out=self.knot_lower)
        np.maximum(self.cell_lower, lower.in_cells, out=self.cell_lower)
        if self.two_sided:
            upper = self.scan.curve(fit, "upper")
            np.minimum(self.knot_upper, upper.at_knots, out=self.knot_upper)
            np.minimum(self.cell_upper, upper.in_cells, out=self.cell_upper)
        if self.scan.is_exact:  # No fit can improve on the first scan.
            self._exact = lower
        return lower

    def _with(self, *thresholds: float) -> Array:
        before, after = self.others[: self.position], self.others[self.position :]
        return np.concatenate([before, thresholds, after])

    def _solve(self, *thresholds: float) -> Fit:
        problem = self.problem
        if len(thresholds) == 2:
            shape = problem.shape.with_gap(self.position, self.others.size + 1)
            problem = (
                problem if shape is problem.shape else replace(problem, shape=shape)
            )
        self.latest = fit = problem.solve(self._with(*thresholds), self.latest)
        self.n_solves += 1
        self.all_converged &= fit.converged
        return fit

    def solve_at(self, threshold: float) -> Fit:
        """Solve with the threshold at one point."""
        fit = self._solve(threshold)
        self.record(fit)
        return fit

    def record(self, fit: Fit) -> None:
        """Note the profile's exact value at this fit's threshold."""
        threshold = float(fit.thresholds[self.position])
        self.losses[threshold] = fit.loss
        self._pin(threshold, fit.loss)

    def _pin(self, threshold: float, loss: float) -> None:
        """Close both bounds on a known loss, if its threshold is a knot."""
        index = self.knots.searchsorted(threshold)
        if index < self.knots.size and self.knots[index] == threshold:
            self.knot_lower[index] = self.knot_upper[index] = loss

    def solve_gap(self, cell: int, offset: float) -> Fit | None:
        """Return the best fit strictly inside a gap, or ``None`` if an end is best.

        On the rows, a bend at a share v of the gap is the same curve as bends at both
        its ends with the slope v * left + (1 - v) * right between them. Leaving that
        middle slope free is a convex problem. If v comes out between 0 and 1, that is
        the gap's optimum. If not, the loss falls all the way from any bend inside the
        gap to that solution, and the way there passes v = 0 or 1: an end is as good.
        Bounds on the other slopes change nothing in this, since the way stays in them.
        """
        low, high = self.knots[cell : cell + 2]
        fit = self._solve(low, high)
        k, shape = self.position, self.problem.shape
        relaxed = shape.with_gap(k, self.others.size + 1)
        parts = relaxed.split(fit.coef, fit.thresholds.size)
        parts, threshold, inside = as_one_bend(parts, k, low, high)
        coef = shape.join(parts)
        # Wherever that threshold lies, these residuals and slopes can guide a scan.
        self.latest = fit = replace(fit, thresholds=self._with(threshold), coef=coef)
        if len(self.problem.taus) > 1:
            # This settles a gap in which the loss is level, as splitting never would.
            self.cell_lower[cell] = max(self.cell_lower[cell], fit.loss)
            return self._descend_in_gap(low, high, offset)
        if not inside:
            self.cell_lower[cell] = np.inf
            return None
        self.cell_lower[cell] = fit.loss
        self.record(fit)
        return fit

    def _descend_in_gap(self, low: float, high: float, offset: float) -> Fit:
        """Find a local minimum for several levels, and split the gap around it.

        Their lines would meet at different points, so the bounds must do the proof.
        """
        middle = low / 2 + high / 2
        fit = self.solve_at(low + offset if low < low + offset < high else middle)
        free = np.arange(fit.thresholds.size) == self.position
        for _ in range(self.problem.max_iter):
            moved = fit.thresholds + self.problem.newton_step(fit, free)
            trial = self.solve_at(np.clip(moved[self.position], low, high))
            if not trial.beats(fit):
                break
            fit = trial
        if not low < middle < high:  # No number lies inside.
            self.cell_lower[self.knots.searchsorted(low)] = np.inf
        self.add_knots(np.array([middle, fit.thresholds[self.position]]))
        self.latest = fit
        return fit

    def is_cheap_to_split(self, cells: Array) -> bool:
        return bool(self.scan.hinges.n_inside[cells].sum() <= self._row_budget)

    @property
    def _row_budget(self) -> int:
        return max(_FINE_ROWS, self.problem.sample.x.size // 32)

    def split(self, cells: Array) -> None:
        """Split wide cells at their x values, as finely as the budget allows."""
        hinges = self.scan.hinges
        starts, counts = hinges.first_inside[cells], hinges.n_inside[cells]
        stride = -(-int(counts.sum()) // self._row_budget)
        x = self.problem.sample.x
        pieces = [
            x[start + min(stride, count) // 2 : start + count : stride]
            for start, count in zip(starts, counts, strict=True)
        ]
        self.add_knots(np.concatenate(pieces))

    def add_knots(self, extra: Array) -> None:
        """Add knots, which inherit the bounds of the cells that they split."""
        old = self.knots
        self.knots = knots = distinct(
            np.sort(np.concatenate([old, extra]), kind="stable")
        )
        self.knot_lower, self.cell_lower = inherited(
            old, knots, self.knot_lower, self.cell_lower
        )
        self.knot_upper, self.cell_upper = inherited(
            old, knots, self.knot_upper, self.cell_upper
        )
        for threshold, loss in self.losses.items():
            self._pin(threshold, loss)
        self.scan.set_knots(knots)
        self._exact = None


def inherited(
    old: Array, knots: Array, at_knots: Array, in_cells: Array
) -> tuple[Array, Array]:
    """Carry bounds over to finer knots: what is new takes its old cell's bound."""
    in_cells = in_cells[..., old.searchsorted(knots[:-1], "right") - 1]
    finer = np.concatenate([in_cells, at_knots[..., -1:]], axis=-1)
    finer[..., knots.searchsorted(old)] = at_knots
    return finer, in_cells


def middle_of_first_run(positions: Array) -> int:
    """Return the middle of the first consecutive ones among ascending positions."""
    length = np.count_nonzero(positions - positions[0] == np.arange(positions.size))
    return int(positions[length // 2])


def first_knots(problem: Problem, low: float, high: float) -> Array:
    """Return the range's ends, any pivot, and the x values in it, thinned if many."""
    inside = problem.sample.between(low, high)
    stride = 1 if inside.size <= _FINE_ROWS else isqrt(inside.size) // 2
    knots = distinct(np.concatenate([[low], inside[::stride], [high]]))
    pivots = [pivot for pivot in problem.shape.pivots if low < pivot < high]
    return np.union1d(knots, pivots) if pivots else knots
