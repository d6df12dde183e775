"""One jump's profile loss, known as closely as a search or a confidence set needs.

There is one fit for each gap in x. Bounds settle most of them, and the others are
solved. Under the squared loss each fit's scan bounds them all, and at the mean the scan
is the profile loss itself. What that leaves open is bounded a cell at a time, by
halves.
"""

from collections.abc import Callable

import numpy as np

from ctexpectile._solver.jumps.cells import cell_bounds
from ctexpectile._solver.jumps.scan import JumpScan
from ctexpectile._solver.problem import TIE, Fit, Problem, first_least
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import midway
from ctexpectile._solver.search.partition import SOLVES_PER_ITERATION
from ctexpectile._typing import Array

# This many positions are solved before any cell is bounded. Scans mostly need no more.
_FIRST_SOLVES = 3
# The positions start in this many cells. Fewer leave out too many rows to bound
# anything.
_FIRST_CELLS = 8
# A cell's bounds cost about as much as so many solves.
_WORTH_A_CELL = 3


def positions_between(
    x: Array, region: Region, allowed: Array, room: Array
) -> tuple[Array, Array]:
    """Return a position for a jump in each gap of x, and the first row after it.

    The gaps are those that meet ``room``, which lies in the threshold's ``allowed``
    range. A position is the middle of its gap or as near as that range allows, or else
    the gap's first point on the region's grid.
    """
    first, last = x.searchsorted(room).clip(1, x.size - 1)
    if region.candidates is None:
        rows = first + np.flatnonzero(x[first : last + 1] > x[first - 1 : last])
        return midway(x, rows).clip(*allowed), rows
    grid = region.candidates
    grid = grid[(allowed[0] <= grid) & (grid <= allowed[1])]
    rows, firsts = np.unique(x.searchsorted(grid), return_index=True)
    kept = (first <= rows) & (rows <= last)
    return grid[firsts[kept]], rows[kept]


class JumpProfile:
    """Bounds on the loss at each position of one jump, with the ``others`` fixed."""

    def __init__(
        self,
        problem: Problem,
        others: Array,
        positions: Array,
        rows: Array,
        near: Fit | None = None,
    ) -> None:
        self.problem = problem
        self.positions = positions
        self.rows = rows
        self._others = others
        self._index = int(others.searchsorted(positions[0]))
        self._latest = near
        self._best: tuple[int, Fit] | None = None
        self._is_solved = np.zeros(positions.size, dtype=bool)
        self._cell_sizes = np.full(positions.size, -(-positions.size // _FIRST_CELLS))
        self._work = 0
        self._converged = True
        self.lower = np.zeros(positions.size)
        self.upper = np.full(positions.size, np.inf)
        self._guess = self.lower
        self._scan = None
        if problem.sample.loss.is_squared:
            self._scan = JumpScan(problem, others, rows)
        self._learn_from(near)

    def thresholds(self, k: int) -> Array:
        return np.insert(self._others, self._index, self.positions[k])

    def _learn_from(self, fit: Fit | None) -> None:
        """Raise the lower bounds by a fit's scan, and guess the profile from it."""
        if self._scan is None:
            if self._work < _FIRST_SOLVES:
                working = self.problem.working_problem(fit)
                scan = JumpScan(working, self._others, self.rows)
                self._guess = scan.curve(None, "guess")
        elif self.problem.taus != (0.5,) or not self._work:
            self._guess = self._scan.curve(fit, "lower")
            self.lower = np.maximum(self.lower, self._guess)

    def _solve(self, k: int) -> None:
        self._latest = fit = self.problem.solve(self.thresholds(k), self._latest)
        self._converged &= fit.converged
        if (
            self._best is None
            or fit.beats(self._best[1])
            or (k < self._best[0] and not self._best[1].beats(fit))
        ):
            self._best = k, fit
        self._learn_from(fit)
        self._is_solved[k] = True
        self.lower[k] = self.upper[k] = fit.loss

    def _bound(self, cell: Array) -> None:
        assert self._latest is not None
        ends = self.thresholds(cell[0]), self.thresholds(cell[-1])
        lower, upper = cell_bounds(self.problem, *ends, self.rows[cell], self._latest)
        self.lower[cell] = np.maximum(self.lower[cell], lower)
        self.upper[cell] = np.minimum(self.upper[cell], upper)
        self._cell_sizes[cell] = -(-(cell[-1] + 1 - cell[0]) // 2)

    def _settle(self, is_open: Callable[[], Array]) -> bool:
        """Solve or bound positions until none is open.

        Return false if the cap on the work was reached, or a fit did not converge.
        """
        while (undecided := np.flatnonzero(is_open() & ~self._is_solved)).size:
            if self._work >= SOLVES_PER_ITERATION * self.problem.max_iter:
                return False
            self._work += 1
            promise = self._guess if self._work <= _FIRST_SOLVES else self.lower
            k = undecided[first_least(promise[undecided])]
            size = self._cell_sizes[k]
            cell = undecided[undecided // size == k // size]
            if self._work <= _FIRST_SOLVES or cell.size <= _WORTH_A_CELL:
                self._solve(k)
            else:
                self._bound(cell)
        return self._converged

    def least(self) -> Optimum[Fit]:
        """Return the fit at the jump's best position. The left one wins a tie."""

        def could_be_best() -> Array:
            if self._best is None:
                return ~self._is_solved
            k, fit = self._best
            is_perfect = self.problem.is_perfect(fit)
            target = 0.0 if is_perfect else fit.loss * (1 - self.problem.tol)
            is_open = self.lower < target
            is_open[:k] = self.lower[:k] < (0.0 if is_perfect else fit.loss * (1 + TIE))
            return is_open & (self.lower <= self.upper.min() * (1 + TIE))

        finished = self._settle(could_be_best)
        assert self._best is not None
        fit = self._best[1]
        if self.problem.is_perfect(fit):
            return Optimum(fit, 0.0)
        lowest = self.lower.min() if self._converged else 0.0
        return Optimum(fit, max(1 - lowest / fit.loss, 0.0), finished)

    def at_most(self, cutoff: float) -> tuple[Array, bool]:
        """Say which positions' losses are at most ``cutoff``.

        Also say whether all could be decided.
        """
        segments = self.problem.shape.segments(self._others.size + 1)
        if self._scan is not None and not segments.is_bounded:
            self.upper = np.minimum(self.upper, self._scan.curve(self._latest, "upper"))
        finished = self._settle(lambda: (self.lower <= cutoff) & (cutoff < self.upper))
        return self.lower <= cutoff, finished
