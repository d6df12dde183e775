"""Thresholds that several groups share, while each keeps its own coefficients.

The loss is a weighted sum of the groups' profile losses, so their lower bounds add up,
as ``add_curves`` does it. Cells are split until the sum closes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.bounds.active_set import scan_of
from ctexpectile._solver.bounds.scan import add_curves
from ctexpectile._solver.problem import TIE, Fit, Problem, first_least
from ctexpectile._solver.region import Region, make_way, reach_of
from ctexpectile._solver.search.partition import inherited
from ctexpectile._typing import Array

_FIRST_KNOTS = 128
_PARTS = 8  # into which an open cell is split
_MOST_SPLIT = 64
_MAX_SWEEPS = 20
_N_STARTS = 3


class SharedFit(NamedTuple):
    thresholds: Array
    fits: list[Fit]
    loss: float

    def beats(self, other: "SharedFit") -> bool:
        return self.loss < other.loss * (1 - TIE)


@dataclass(frozen=True)
class SharedProblem:
    """Each group's problem, of one level, with its region's rule for inner segments."""

    problems: list[Problem]
    regions: list[Region]
    weights: Array
    low: float
    high: float
    tol: float
    # For one threshold: each group's own range, past whose ends its loss stays level.
    limits: Array | None = None

    def seen_by(self, group: int, thresholds: Array) -> Array:
        return (
            thresholds if self.limits is None else thresholds.clip(*self.limits[group])
        )

    def solve(self, thresholds: Array, start: SharedFit | None = None) -> SharedFit:
        fits = [
            problem.solve(
                self.seen_by(group, thresholds),
                None if start is None else start.fits[group],
            )
            for group, problem in enumerate(self.problems)
        ]
        return SharedFit(thresholds, fits, float(self.weights @ [f.loss for f in fits]))

    def after(self, threshold: float) -> float:
        """Return the least next threshold that every group allows."""
        pairs = zip(self.regions, self.problems, strict=True)
        return max(float(r.after(p.sample, np.array(threshold))) for r, p in pairs)

    def before(self, threshold: float) -> float:
        pairs = zip(self.regions, self.problems, strict=True)
        return min(float(r.before(p.sample, np.array(threshold))) for r, p in pairs)

    def ends(self, n_thresholds: int) -> Array:
        """Return each threshold's own range."""
        return replace(self.regions[0], low=self.low, high=self.high).ends(n_thresholds)

    def reach(self, n_thresholds: int, index: int) -> tuple[float, float]:
        """Return the interval open to one threshold when the others make way."""
        return reach_of(self.ends(n_thresholds), index, self.after, self.before)

    def admitted(self, thresholds: Array, index: int = 0) -> Array | None:
        """Move thresholds to where they are allowed, keeping one if that can stay."""
        count = thresholds.size
        reaches = np.array([self.reach(count, k) for k in range(count)])
        if (reaches[:, 0] > reaches[:, 1]).any():
            return None
        return make_way(thresholds.clip(*reaches.T), index, self.after, self.before)


def search_shared(
    shared: SharedProblem, starts: list[Array]
) -> tuple[SharedFit, float] | None:
    """Return the best fit and a bound on its relative excess loss; none without room.

    One threshold is proven. Several are settled from the best few starts, with NaN.
    """
    admitted = [shared.admitted(start) for start in starts]
    fits = [shared.solve(each) for each in admitted if each is not None]
    if not fits:
        return None
    fits.sort(key=lambda fit: fit.loss)
    estimated = shared.regions[0].estimated(fits[0].thresholds.size)
    if len(estimated) == 1:
        return _best_move(shared, fits[0], estimated[0])
    settled = [settle(shared, fit) for fit in fits[:_N_STARTS]]
    return settled[first_least(np.array([fit.loss for fit in settled]))], np.nan


def settle(shared: SharedProblem, fit: SharedFit, held: int | None = None) -> SharedFit:
    """Move each threshold but one in turn to its best place, until none gains."""
    free = [k for k in shared.regions[0].estimated(fit.thresholds.size) if k != held]
    for _ in range(_MAX_SWEEPS):
        before = fit
        for index in free:
            fit = _best_move(shared, fit, index)[0]
        if len(free) < 2 or fit.loss >= before.loss * (1 - 10 * shared.tol):
            break
        # Neighbouring thresholds creep along a valley, so carry on as they went.
        for stride in (1.0, 2.0, 4.0):
            ahead = fit.thresholds + stride * (fit.thresholds - before.thresholds)
            allowed = shared.admitted(np.sort(ahead), held or 0)
            if allowed is None or (held is not None and allowed[held] != ahead[held]):
                break
            trial = shared.solve(allowed, fit)
            if not trial.beats(fit):
                break
            fit = trial
    return fit


def _best_move(
    shared: SharedProblem, best: SharedFit, index: int
) -> tuple[SharedFit, float]:
    """Minimise over one threshold by branch and bound; return the excess bound too."""
    if all(map(Problem.is_perfect, shared.problems, best.fits)):
        return best, 0.0
    bounds = _Bounds(shared, best, index)
    latest = best
    for _ in range(3 * shared.problems[0].max_iter):
        bounds.tighten(latest)
        if latest is not best:
            bounds.tighten(best)
        target = best.loss * (1 - shared.tol)
        open_knots = bounds.knot_lower < target
        open_cells = bounds.cell_lower < target
        if not (open_knots.any() or open_cells.any()):
            break
        if open_knots.any():
            choices = open_knots.nonzero()[0]
            latest = bounds.solve_at(
                choices[bounds.guess(best)[choices].argmin()], best
            )
            best = latest if latest.beats(best) else best
        # Solving can close a knot. A cell between closed knots needs a finer bound.
        closed = bounds.knot_lower >= best.loss * (1 - shared.tol)
        bounds.split(open_cells & closed[:-1] & closed[1:])
    lowest = min(bounds.knot_lower.min(), bounds.cell_lower.min(initial=np.inf))
    return best, float(np.clip(1 - lowest / best.loss, 0.0, 1.0))


class _Bounds:
    """Lower bounds on the summed loss, at knots and in the cells between them."""

    def __init__(self, shared: SharedProblem, fit: SharedFit, index: int) -> None:
        self._shared = shared
        self._index = index
        self._others = np.delete(fit.thresholds, index)
        place = fit.thresholds[index]
        low, high = shared.ends(fit.thresholds.size)[index]
        if index > 0:
            low = max(low, shared.after(self._others[index - 1]))
        if index < self._others.size:
            high = min(high, shared.before(self._others[index]))
        inside = [problem.sample.between(low, high) for problem in shared.problems]
        self._values = np.unique(np.concatenate(inside))
        stride = self._values.size // _FIRST_KNOTS + 1
        pivots = np.clip(shared.problems[0].shape.pivots, low, high)
        ends = np.append(
            [low, place, high, *pivots], [] if shared.limits is None else shared.limits
        )
        self.knots = np.union1d(self._values[::stride], ends)
        self.knot_lower = np.where(self.knots == place, fit.loss, 0.0)
        self.cell_lower = np.zeros(self.knots.size - 1)
        self._scans = [
            scan_of(
                replace(problem, level_weights=(shared.weights[group],)),
                self._others,
                shared.seen_by(group, self.knots),
            )
            for group, problem in enumerate(shared.problems)
        ]

    def tighten(self, fit: SharedFit) -> None:
        pairs = zip(self._scans, fit.fits, strict=True)
        total = add_curves([scan.curve(own, "lower", True) for scan, own in pairs])
        np.maximum(self.knot_lower, total.at_knots, out=self.knot_lower)
        np.maximum(self.cell_lower, total.in_cells, out=self.cell_lower)

    def guess(self, fit: SharedFit) -> Array:
        """Return the likely loss at each knot."""
        pairs = zip(self._scans, fit.fits, strict=True)
        curves = [scan.curve(own, "guess").at_knots for scan, own in pairs]
        return np.asarray(np.sum(curves, axis=0))

    def solve_at(self, knot: int, start: SharedFit) -> SharedFit:
        thresholds = np.insert(self._others, self._index, self.knots[knot])
        fit = self._shared.solve(thresholds, start)
        self.knot_lower[knot] = fit.loss
        return fit

    def split(self, cells: Array) -> None:
        """Split the lowest of these cells, at values of x if they hold any."""
        chosen = cells.nonzero()[0]
        extra = []
        for cell in chosen[self.cell_lower[chosen].argsort()[:_MOST_SPLIT]]:
            low, high = self.knots[cell : cell + 2]
            first = self._values.searchsorted(low, "right")
            inside = self._values[first : self._values.searchsorted(high)]
            if inside.size:
                stride = inside.size // _PARTS + 1
                extra.append(inside[stride // 2 :: stride])
            elif low < low / 2 + high / 2 < high:
                extra.append(np.linspace(low, high, _PARTS + 1)[1:-1].clip(low, high))
            else:  # No number lies inside.
                self.cell_lower[cell] = np.inf
        if not extra:
            return
        old, self.knots = self.knots, np.union1d(self.knots, np.concatenate(extra))
        self.knot_lower, self.cell_lower = inherited(
            old, self.knots, self.knot_lower, self.cell_lower
        )
        for group, scan in enumerate(self._scans):
            scan.set_knots(self._shared.seen_by(group, self.knots))
