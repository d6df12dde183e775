"""The proven best positions for two thresholds, by branch and bound over boxes.

A *box* is a pair of cells, one for each threshold. Boxes that ``bounds/pair_scan.py``
excludes are dropped, and wide cells are split while their boxes survive. A box of two
gaps has nine *faces*: each threshold lies at one of its gap's ends, or inside it. A
face is solved exactly as one gap is, by freeing the slope across each gap. If a bend
then falls outside its gap, a smaller face is as good.
"""

from itertools import product

import numpy as np

from ctexpectile._model.shape import NO_THRESHOLDS
from ctexpectile._solver.bounds.pair_scan import BoxBounds, PairScan
from ctexpectile._solver.problem import Fit, first_least
from ctexpectile._solver.profile_loss import OneSampleBends, Optimum
from ctexpectile._solver.sample import between, distinct
from ctexpectile._solver.search.coordinate_descent import newton_descent
from ctexpectile._typing import Array

Face = tuple[float, ...]  # the ends of each threshold's gap, which are equal at a knot

# The next five trade the boxes in one round against the number of rounds, and change no
# result. Up to so many values of x are knots from the start; more get so many cells.
_MOST_VALUES_AS_KNOTS = 56
_FIRST_CELLS = 40
# Cells are split into the most of these parts that makes at most so many boxes.
_PARTS = (24, 16, 12, 8, 6, 4, 3, 2)
_BOXES_PER_SPLIT = 2500
# Between splits, one fit that may gain nothing is made for each so many boxes.
_BOXES_PER_SOLVE = 500
# The proof stops before a split could make more boxes than this, to limit its memory.
_MOST_BOXES = 200_000
# Work is counted in rows, so that the cap does not depend on the machine. A round costs
# as much as its rows and so many more, and each box as so many rows.
_ROUND_WORK = 3000
_BOX_WORK = 8
# The cap is `max_iter` times the sum of these, the second for each row. A higher cap
# proves more fits at extreme levels without a bend, and waits longer on the rest.
_WORK = 50_000
_WORK_PER_ROW = 0.6
# A bound within this share of a loss touches it. That is above the bound's rounding.
_TOUCH = 1e-8
# Boxes of gaps have no bound if covariates can imitate a hinge there, or if rounding
# swamps it. Each then takes several solves, so more than this end the proof.
_MOST_UNBOUNDED = 300


def search_pair(
    profile: OneSampleBends,
    *,
    others: Array = NO_THRESHOLDS,
    incumbent: Fit | None = None,
) -> Optimum[Fit] | None:
    """Minimise over two thresholds, with ``others`` fixed.

    The profile is one that ``with_pair_bounds`` gave. ``finished`` is false if the cap
    on the work stopped the search, and ``None`` means that it had found nothing yet.
    """
    search = _Search(profile, others, incumbent)
    search.run(np.inf)
    if search.best is None:
        return None
    if profile.is_perfect(search.best):
        return Optimum(search.best, 0.0)
    excess = float(np.clip(1 - search.lowest / search.best.loss, 0.0, 1.0))
    return Optimum(search.best, excess, finished=search.is_finished)


def pair_below(profile: OneSampleBends, guide: Fit, loss: float) -> Fit | None:
    """Return any feasible fit of two thresholds with at most this loss."""
    search = _Search(profile, NO_THRESHOLDS, None)
    search.guide = guide
    search.run(loss)
    return search.best if search.best is not None and search.best.loss <= loss else None


class _Search:
    """The boxes that are still open, their bounds, and the best fit so far.

    ``guide`` is the fit whose bound is added next.
    """

    def __init__(
        self, profile: OneSampleBends, others: Array, incumbent: Fit | None
    ) -> None:
        feasible = profile.feasible
        self._profile = profile
        self._others = others
        self.best = self.guide = incumbent
        self._scan = PairScan(profile.problem, others)
        self._ends = profile.region.ends(2)
        # The stretches in which a threshold would be too close to one of the others.
        self._zones = np.column_stack([feasible.before(others), feasible.after(others)])
        self._solved: dict[Face, float] = {}
        self._guide_face: Face | None = None
        self._closed = np.inf  # the least bound of a box that was dropped
        self._converged = True
        self._work = 0.0
        self._set_knots(self._first_knots())
        boxes = np.array(np.triu_indices(self._knots.size - 1))
        self._set_boxes(boxes, np.zeros(boxes.shape[1]))

    @property
    def lowest(self) -> float:
        return min(self._closed, self._lower.min(initial=np.inf))

    @property
    def is_finished(self) -> bool:
        return self._converged and not self._lower.size

    def _first_knots(self) -> Array:
        low, high = self._ends[0, 0], self._ends[1, 1]
        values = distinct(between(self._profile.x, low, high))
        if values.size > _MOST_VALUES_AS_KNOTS:
            by_rank = np.linspace(0, values.size - 1, _FIRST_CELLS + 1)[1:-1].astype(
                int
            )
            # Where x is sparse, a cell of many rows would be very wide.
            by_value = values.searchsorted(
                np.linspace(low, high, _FIRST_CELLS // 4)[1:-1]
            )
            values = values.take(np.append(by_rank, by_value), mode="clip")
        posts = np.append(self._ends, self._zones).clip(low, high)
        return np.union1d(values, posts)

    def _set_knots(self, inner: Array) -> None:
        """Set the knots, adding a cell of no width at each end.

        The rule for inner segments may allow only an edge of a box. Such an edge also
        belongs to a neighbour that is wholly allowed, if need be with one of those
        cells.
        """
        self._knots = np.concatenate([inner[:1], inner, inner[-1:]])
        self._scan.set_knots(self._knots)
        self._is_wide = self._scan.hinges.n_inside > 0
        self._work += self._profile.x.size

    def _set_boxes(self, boxes: Array, lower: Array) -> None:
        starts, stops, wide = self._knots[:-1], self._knots[1:], self._is_wide
        free = ~((starts < self._zones[:, 1:]) & (stops > self._zones[:, :1])).any(
            axis=0
        )
        first, second = (
            free & (starts >= self._ends[:, :1]) & (stops <= self._ends[:, 1:])
        )
        earliest = self._profile.feasible.after(np.where(wide, starts, stops))
        i, j = boxes
        allowed = (
            first[i] & second[j] & (earliest[i] <= np.where(wide, stops, starts)[j])
        )
        self._boxes, self._lower = boxes[:, allowed], lower[allowed]
        self._gram = self._scan.gram(self._boxes)
        self._gram[:, self._boxes[0] == self._boxes[1]] = 0.0  # Nothing bounds these.
        # What the bounds would be without the errors of interpolation.
        self._estimates = np.full(self._lower.size, -np.inf)

    def _drop_closed(self, target: float, bounds: BoxBounds) -> BoxBounds:
        kept = self._lower < target
        if kept.all():
            return bounds
        self._closed = min(self._closed, self._lower[~kept].min())
        self._boxes, self._gram = self._boxes[:, kept], self._gram[:, kept]
        self._lower, self._estimates = self._lower[kept], self._estimates[kept]
        return BoxBounds(*(each[..., kept] for each in bounds))

    def run(self, enough: float) -> None:
        """Search until the best pair is proven, or a fit's loss is at most ``enough``.

        An infinite ``enough`` asks for the proof.
        """
        profile, n = self._profile, self._profile.x.size
        cap = profile.max_iter * (_WORK + _WORK_PER_ROW * n)
        bounds, n_solves = None, 1
        while self._lower.size and self._work < cap:
            best = np.inf if self.best is None else self.best.loss
            if best <= enough < np.inf or (self.best and profile.is_perfect(self.best)):
                return
            wide = self._is_wide[self._boxes].any(axis=0)
            self._work += _ROUND_WORK + n + _BOX_WORK * wide.size
            exact = profile.asymmetry == 1 and not wide.any()
            if bounds is None:
                guide = None if exact or self.guide is None else self.guide.residuals[0]
                bounds = self._scan.bounds(guide, self._boxes, self._gram)
                if exact or guide is not None:
                    np.maximum(self._lower, bounds.lower, out=self._lower)
                    np.maximum(self._estimates, bounds.estimates, out=self._estimates)
            self._close_touched(bounds, wide)
            target = min(best * (1 - profile.tol), enough)
            bounds = self._drop_closed(target, bounds)
            if not self._lower.size:
                return
            wide = self._is_wide[self._boxes].any(axis=0)
            n_unbounded = np.isinf(bounds.estimates[~wide]).sum()
            if self.best is not None and min(n, n_unbounded) > _MOST_UNBOUNDED:
                return
            # A box that would stay open without its errors needs a fit, not a split.
            weak = self._estimates < target if wide.any() else ~wide
            if not wide.any() or (weak.any() and n_solves > 0):
                estimates = np.where(
                    np.isfinite(bounds.estimates), bounds.estimates, 1e300
                )
                box = first_least(np.where(weak, estimates, np.inf))
                self._solve_box(box, bounds.shares[:, box], wide[box])
                if self.best is not None and self.best.loss >= best * (1 - 1 / n):
                    n_solves -= 1
                elif best == np.inf:
                    n_solves = int(self.best is None)
                bounds = bounds if exact else None
            elif 4 * wide.size > _MOST_BOXES:
                return
            else:
                self._split(bounds.costs)
                self.guide, self._guide_face = self.best or self.guide, None
                bounds, n_solves = None, 1 + self._lower.size // _BOXES_PER_SOLVE

    def _faces(self, boxes: Array, shares: Array) -> Array:
        """Return the face of each box on which these shares lie, one to a column."""
        lows = self._knots[boxes + (shares >= 1)]
        highs = self._knots[boxes + (shares > 0)]
        return np.array([lows[0], highs[0], lows[1], highs[1]])

    def _close_touched(self, bounds: BoxBounds, wide: Array) -> None:
        """Set a box's bound to the guide's exact loss, where the bound touches that.

        That is where the bound is least on the face whose fit it came from. This spares
        the rounding in the bound, which would keep that box open.
        """
        face = self._guide_face
        if face is None or wide.any():
            return
        on_face = np.equal(self._faces(self._boxes, bounds.shares).T, face).all(axis=1)
        touches = bounds.estimates >= self._solved[face] * (1 - _TOUCH)
        self._lower[on_face & touches] = self._solved[face]

    def _solve_box(self, box: int, shares: Array, wide: bool) -> None:
        cells = self._boxes[:, box]
        if wide:
            self._estimates[box] = np.inf
            self._solve_at(
                self._knots[cells] + shares * self._scan.hinges.widths[cells]
            )
            return
        options = np.array([shares, *product((0.0, 1.0, 0.5), repeat=2)]).T
        faces = list(map(tuple, self._faces(cells[:, None], options).T.tolist()))
        for face in faces:
            if face not in self._solved:
                self._solve_face(face)
                return
        self._lower[box] = min(self._solved[face] for face in faces)

    def _with_others(self, pair: Array | Face) -> Array:
        return np.sort(np.append(self._others, pair))

    def _solve_at(self, pair: Array) -> None:
        """Solve at a point in a wide box, and descend from it if it is the best yet."""
        profile = self._profile
        pair = pair.clip(*self._ends.T)
        pushed = profile.feasible.pushed_apart(pair, 0)
        thresholds = self._with_others(pushed if profile.region.spans(pushed) else pair)
        self.guide = fit = profile.solve(thresholds, self.guide)
        self._guide_face = None
        self._converged &= fit.converged
        if profile.feasible.contains(thresholds) and fit.beats(self.best):
            self.best = self.guide = newton_descent(profile, fit)

    def _solve_face(self, face: Face) -> None:
        lows, highs = self._with_others(face[::2]), self._with_others(face[1::2])
        relaxed = self._profile.relax(lows, highs, self.guide)
        self.guide = relaxed.fit
        self._guide_face = face if relaxed.attained else None
        self._converged &= relaxed.fit.converged
        self._solved[face] = relaxed.lower
        if relaxed.attained and relaxed.fit.beats(self.best):
            self.best = relaxed.fit

    def _split(self, costs: Array) -> None:
        """Split the cells whose errors keep boxes open, within a budget."""
        hinges, old = self._scan.hinges, self._knots
        to_blame = self._is_wide[self._boxes] & (costs >= costs[::-1] / 4)
        cells = np.unique(self._boxes[to_blame])
        n_inside = np.zeros(old.size - 1)
        n_inside[cells] = hinges.n_inside[cells]
        first, second = n_inside[self._boxes] + 1
        for n_parts in _PARTS:
            if (
                np.minimum(first, n_parts) @ np.minimum(second, n_parts)
                <= _BOXES_PER_SPLIT
            ):
                break
        cells = cells[:, None]
        rows = hinges.n_inside[cells] * np.arange(1, n_parts) // n_parts
        extra = self._profile.x[hinges.first_inside[cells] + rows]
        self._set_knots(np.union1d(old, extra))
        posts = 1 + self._knots[1:-1].searchsorted(old)
        posts[0], posts[-1] = 0, self._knots.size - 1
        firsts, counts = posts[self._boxes], np.diff(posts)[self._boxes]
        sizes = counts[0] * counts[1]
        parents = np.arange(sizes.size).repeat(sizes)
        within = np.arange(parents.size) - (sizes.cumsum() - sizes)[parents]
        children = firsts[:, parents] + np.divmod(within, counts[1, parents])
        self._set_boxes(children, self._lower[parents])
