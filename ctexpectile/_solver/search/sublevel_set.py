"""The positions of one threshold at which the profile loss is at most a cutoff.

Many positions are classed as inside or outside, and Brent's method finds the end
between each two neighbours that differ. Bounds on the profile class all positions at
once, with proof. There are none if other thresholds must be refitted at each position,
and positions are then tried by stepping outward from each local minimum.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import filterfalse, islice
from typing import Generic, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ctexpectile._solver.problem import ProfilePoint
from ctexpectile._solver.profile_loss import BendProfile, Point, SearchBelow
from ctexpectile._solver.search.coordinate_descent import (
    coordinate_descent,
    newton_descent,
    other_minima,
    refit_others,
)
from ctexpectile._solver.search.partition import Partition, first_knots
from ctexpectile._solver.starts.proposals import (
    N_OTHER_STARTS,
    N_OTHER_STARTS_FOR_PROFILE,
    other_starts,
)
from ctexpectile._typing import Array

# An end is found to about this share of the set's width. Each further digit
# costs about half a solve, and the loss at a sharp bend has few more to give.
_PRECISION = 1e-7
# The precision of an end where the other thresholds' refit is itself less exact: on
# binned rows, or by a local search.
_ROUGH_PRECISION = 1e-3
# The ends of a hole in the set are found so many times less precisely. They change no
# interval, and a spare threshold's set has many.
_OF_HOLES = 10
# A fit this share of the way from the cutoff to the least loss shows that a position is
# inside, and need not be the best there. Nearer the cutoff, an end depends on its loss.
_CLEARANCE = 0.05
# On binned rows, an error of this share of the way from the least loss to the cutoff is
# let pass. It moves an end by at most half that share. Less means more refits.
_BINNING_ERROR = 0.02
# A local maximum is sought in no gap that is a smaller share of the range than this.
# Narrower ones would change no end by more than its precision.
_FINEST_GAP = 1e-7
# With two thresholds, local maxima and minima are sought up to this share of a piece's
# width from its ends. Nearer the cutoff, no bound could decide.
_END_MARGIN = 0.003
# A local maximum is sought in at least this many cells. More would find narrower ones.
_N_CELLS_FOR_MAXIMA = 64
# A weak bend has many local minima, most of which leave another threshold where it is.
# Those must not crowd out the few that move it, and listing one costs little.
_MOST_STARTS_LISTED = 200
# Each local maximum or minimum that is found means another search. Sets seldom have so
# many pieces.
_MOST_REPAIRS = 12


def sublevel_set(
    profile: BendProfile[Point],
    fit: Point,
    index: int,
    cutoff: float,
    on_bins: BendProfile | None,
) -> tuple[Array, bool]:
    """Return the positions of one bend whose profile loss is at most ``cutoff``.

    ``fit`` must lie below the cutoff. The set's pieces have the shape (m, 2). Also say
    whether the search finished. If it did not, the pieces include what it left
    undecided. Any other estimated thresholds are refitted on ``on_bins``, if that is
    given: see ``binning.py``.
    """
    count = fit.thresholds.size
    if profile.is_squared and len(profile.region.estimated(count)) == 1:
        low, high = profile.feasible.feasible_range(count, index)
        knots = np.union1d(first_knots(profile, low, high), fit.thresholds[index])
        cells = Partition(profile, np.delete(fit.thresholds, index), knots)
        if cells.bounds is not None:
            return _by_bounds(cells, fit, cutoff)
    return _Stepping(profile, fit, index, cutoff, on_bins).pieces(), True


def _pieces(
    positions: Array,
    inside: Array,
    loss_at: Callable[[float], float],
    least: float,
    cutoff: float,
    precision: float,
) -> Array:
    """Return a set's intervals, given which of some ascending positions are inside.

    sqrt(L(t) - ``least``) is nearly linear in t, so a secant soon finds an end.
    The search runs over shares of the way, and so is the same in any units of x.
    """
    allowance = max(cutoff - least, np.finfo(float).tiny)

    first, last = positions[inside][[0, -1]]

    def end_between(start: float, stop: float) -> float:
        def miss(share: float) -> float:
            loss = loss_at(stop if share == 1 else start + share * (stop - start))
            value = np.sqrt(max(loss - least, 0.0)) / np.sqrt(allowance) - 1
            return 0.0 if abs(value) <= precision else float(value)

        if miss(0.0) >= 0:
            return start
        if miss(1.0) <= 0:
            return stop
        # A sharp bend's set is a tiny part of the step that passes its end.
        finest = max(precision / max(miss(1.0), 1.0), 1e-15)
        of_width = precision * (last - first) / abs(stop - start)
        finest = max(finest, of_width * (_OF_HOLES if first < stop < last else 1))
        return start + float(brentq(miss, 0.0, 1.0, xtol=finest)) * (stop - start)

    ends = [positions[0]] if inside[0] else []
    for k in np.flatnonzero(np.diff(inside)):
        left, right = positions[k : k + 2].tolist()
        ends.append(end_between(left, right) if inside[k] else end_between(right, left))
    if inside[-1]:
        ends.append(positions[-1])
    return np.reshape(ends, (-1, 2))


def _by_bounds(
    cells: Partition[Point], fit: Point, cutoff: float
) -> tuple[Array, bool]:
    """Return a sublevel set from bounds on the profile, and whether that finished.

    Lower bounds rule positions out, upper bounds rule them in, and the rest are solved.
    """
    cells.latest = fit
    cells.record(fit)
    while True:
        cells.tighten(cells.latest, both_sides=True)
        finished = not _decide_something(cells, cutoff)
        if finished or cells.is_exhausted:
            break

    def loss_at(threshold: float) -> float:
        if threshold not in cells.losses:
            cells.solve_at(threshold)
        return cells.losses[threshold]

    inside = (cells.knot_lower <= cutoff) | (cells.knot_upper <= cutoff)
    pieces = _pieces(cells.knots, inside, loss_at, fit.loss, cutoff, _PRECISION)
    return pieces, finished


def _decide_something(cells: Partition, cutoff: float) -> bool:
    """Split or solve one undecided part of a set, and say whether there was any."""
    inside = cells.knot_upper <= cutoff
    open_knots = (cells.knot_lower <= cutoff) & ~inside
    open_cells = (cells.cell_lower <= cutoff) & (cells.cell_upper > cutoff)
    wide = open_cells & cells.is_wide
    if wide.any() and (cells.is_cheap_to_split(wide) or not open_knots.any()):
        cells.split_wide(wide)
        return True
    if open_knots.any():
        cells.solve_at(cells.knots[_middle_of_first_run(open_knots)])
        return True
    # A gap with one end on each side of the cutoff crosses it once. Any other gap may
    # hide a local minimum or maximum.
    open_cells &= inside[:-1] == inside[1:]
    if not open_cells.any():
        return False
    cell = int(open_cells.argmax())
    low, high = cells.knots[cell : cell + 2]
    middle = low / 2 + high / 2
    if not inside[cell] and cells.is_relaxed[cell]:
        cells.split_gaps(open_cells & cells.is_relaxed & ~inside[:-1])
    elif not inside[cell]:
        minimum = cells.solve_gap(cell, middle - low, cutoff)
        if minimum is not None and minimum.loss <= cutoff:
            cells.add_knots(minimum.thresholds[cells.index, None])
    elif low < middle < high and high - low > _FINEST_GAP * np.ptp(cells.knots):
        cells.solve_at(middle)
        cells.add_knots(np.array([middle]))
    else:
        cells.cell_upper[cell] = cutoff
    return True


def _middle_of_first_run(flags: Array) -> int:
    """Return the index in the middle of the first run of true values."""
    indices = flags.nonzero()[0]
    length = np.count_nonzero(indices - indices[0] == np.arange(indices.size))
    return int(indices[length // 2])


class _Tried(NamedTuple):
    """The best thresholds found with one at some position, and their loss."""

    thresholds: Array
    loss: float


class _Stepping(Generic[Point]):
    """The search for a sublevel set by stepping outward, where no scan bounds it.

    It steps from the estimate and from other local minima, until two steps in a row lie
    above the cutoff.

    On binned rows the other thresholds follow by Newton steps. Coordinate descent,
    which is far dearer, checks only the set's ends and the steps just outside it. With
    two thresholds on rows that are not binned, bounds look for a local maximum inside
    the set, and for a local minimum outside it. Under another loss, bounds do the
    latter for one threshold.
    """

    def __init__(
        self,
        profile: BendProfile[Point],
        fit: Point,
        index: int,
        cutoff: float,
        on_bins: BendProfile | None,
    ) -> None:
        self._profile = profile
        self._fit = fit
        self._index = index
        self._cutoff = cutoff
        self._is_binned = on_bins is not None
        n_others = len(profile.region.estimated(fit.thresholds.size)) - 1
        self._is_rough = self._is_binned or n_others > (1 if profile.is_squared else 0)
        search: BendProfile = on_bins or profile
        self._search = search.within(profile.region.without_grid())
        self._start: ProfilePoint = fit
        if self._is_rough:
            tol = max(_BINNING_ERROR / 10 * (cutoff / fit.loss - 1), profile.tol)
            self._search = replace(self._search, tol=tol)
        if n_others > 1:
            self._search = self._search.without_proofs()
        if self._is_binned:
            self._start = self._search.solve(fit.thresholds)
        # A working loss differs from the true one by about a constant.
        self._shift = fit.loss - self._start.loss
        self._range = profile.feasible.feasible_range(fit.thresholds.size, index)
        self._clearly_inside = cutoff - _CLEARANCE * (cutoff - fit.loss)
        self._far_outside = cutoff + (cutoff - fit.loss)
        self._other_minima: list[Array] = []  # other arrangements of the thresholds
        self._tried: dict[float, _Tried] = {}

    def pieces(self) -> Array:
        search, fit = self._search, self._fit
        is_alone = len(search.region.estimated(fit.thresholds.size)) == 1
        has_pair = (
            fit.thresholds.size == 2 and search.is_squared and not self._is_binned
        )
        proven = None if self._is_binned else search.search_below(fit.thresholds.size)
        starts, cutoff = [], self._cutoff - self._shift
        if proven is None and not is_alone:
            starts = other_starts(search, self._start, cutoff, _MOST_STARTS_LISTED)
        if fit.thresholds.size > 2 or self._is_binned:
            first = starts[:N_OTHER_STARTS_FOR_PROFILE]
            self._other_minima = other_minima(search, self._start, first, cutoff)
        self._step_from(_Tried(fit.thresholds, fit.loss))
        self._step_from_other_minima(starts)
        pieces = self._crossings()
        for _ in range(_MOST_REPAIRS):
            repaired = []
            if self._is_binned:
                repaired = [self._moves_outward(end) for end in pieces.ravel().tolist()]
            elif has_pair:
                repaired = [
                    self._finds_local_maximum(low, high) for low, high in pieces
                ]
            if not (
                any(repaired) or (proven and self._finds_local_minimum(proven, pieces))
            ):
                break
            pieces = self._crossings()
        return pieces

    def _exact(self, point: ProfilePoint) -> _Tried:
        """Return the loss on all the rows, at thresholds that the search has found.

        If the bins misjudged that loss, they may have misplaced the other thresholds.
        """
        if not self._is_binned:
            return _Tried(point.thresholds, point.loss)
        fit = self._profile.solve(point.thresholds, self._fit)
        allowance = self._cutoff - self._fit.loss
        harmless = _BINNING_ERROR * max(allowance, 10 * (fit.loss - self._cutoff))
        if (
            fit.loss > self._clearly_inside
            and abs(fit.loss - point.loss - self._shift) > harmless
        ):
            free = self._profile.region.is_estimated(fit.thresholds.size)
            free[self._index] = False
            fit = newton_descent(self._profile, fit, free)
        return _Tried(fit.thresholds, fit.loss)

    def _note(self, tried: _Tried) -> None:
        position = float(tried.thresholds[self._index])
        if position not in self._tried or tried.loss < self._tried[position].loss:
            self._tried[position] = tried

    def _loss_at(self, position: float) -> float:
        """Return the profile loss at a position, refitting the other thresholds.

        They start from the nearest position that was tried.
        """
        if position not in self._tried:
            nearest = min(self._tried, key=lambda tried: abs(tried - position))
            starts = [self._tried[nearest].thresholds, *self._other_minima]
            # Few rows make sharp kinks, at which Newton steps stop short.
            exactly = not self._is_binned
            refit = refit_others(
                self._search,
                self._index,
                position,
                starts,
                self._start,
                exactly=exactly,
                enough=self._clearly_inside - self._shift
                if self._is_rough
                else -np.inf,
            )
            assert refit is not None
            self._note(self._exact(refit))
        return self._tried[position].loss

    def _is_inside(self, position: float) -> bool:
        return self._loss_at(position) <= self._cutoff

    def _step_from(self, minimum: _Tried) -> None:
        """Step both ways from a local minimum until outside the set.

        The first step is about a standard error, and later ones grow.
        """
        self._note(minimum)
        low, high = self._range
        n = sum(problem.sample.n_observations for problem in self._profile.problems)
        first_step = (high - low) / np.sqrt(n) / 4
        longest_step = max((high - low) / 16, first_step)
        for direction, end in ((-1.0, low), (1.0, high)):
            position = float(minimum.thresholds[self._index])
            step = first_step
            n_outside = 0
            while position != end and n_outside < 2:
                position = min(max(position + direction * step, low), high)
                if self._cutoff < self._loss_at(position) < self._far_outside:
                    self._descend_at(position)
                n_outside = 0 if self._is_inside(position) else n_outside + 1
                step = min(1.5 * step, longest_step)

    def _step_from_other_minima(self, starts: list[Array]) -> None:
        """Step outward from the best few local minima not yet within the set."""
        search = self._search
        for start in islice(filterfalse(self._is_within, starts), N_OTHER_STARTS):
            minimum = newton_descent(search, search.solve(start, self._start))
            if self._cutoff < minimum.loss + self._shift < self._far_outside:
                minimum = coordinate_descent(search, minimum)
            tried = self._exact(minimum)
            if tried.loss <= self._cutoff:
                self._step_from(tried)

    def _is_within(self, thresholds: Array) -> bool:
        """Say whether the nearest positions tried, on either side, are both inside."""
        positions = sorted(self._tried)
        after = int(np.searchsorted(positions, thresholds[self._index]))
        return all(map(self._is_inside, positions[max(after - 1, 0) : after + 1]))

    def _crossings(self) -> Array:
        positions = np.array(sorted(self._tried))
        inside = np.array(
            [self._is_inside(position) for position in positions.tolist()]
        )
        precision = _ROUGH_PRECISION if self._is_rough else _PRECISION
        least = self._fit.loss
        return _pieces(positions, inside, self._loss_at, least, self._cutoff, precision)

    def _descend_at(self, position: float) -> None:
        """Refine the other thresholds at a tried position by coordinate descent.

        Only binned rows need it, since they have had Newton steps alone.
        """
        if self._is_binned:
            start = self._search.solve(self._tried[position].thresholds, self._start)
            descended = coordinate_descent(self._search, start, self._index)
            if descended is not start:
                self._note(self._exact(descended))

    def _moves_outward(self, end: float) -> bool:
        """Refit more exactly at an end of the set, and say whether that end moves out.

        If it does, the search may step on from there.
        """
        if end in self._range or end not in self._tried:
            return False
        self._descend_at(end)
        tried = self._tried[end]
        gain, allowance = self._cutoff - tried.loss, self._cutoff - self._fit.loss
        if gain < 2 * _ROUGH_PRECISION * allowance:
            return False
        # The positions just outside were refitted from the poorer thresholds.
        ceiling = self._cutoff + 2 * gain
        if gain > _BINNING_ERROR * allowance:
            ceiling = np.inf
            self._other_minima.append(tried.thresholds)
        self._tried = {
            position: each
            for position, each in self._tried.items()
            if not self._cutoff < each.loss < ceiling
        }
        positions = list(self._tried)
        if ceiling == np.inf or end in (min(positions), max(positions)):
            self._step_from(tried)
        return True

    def _finds_local_maximum(self, low: float, high: float) -> bool:
        """Say whether a piece of the set hides a position above the cutoff.

        A fit, with its other threshold left where it is, bounds the profile from above.
        """
        margin = _END_MARGIN * (high - low)
        if not low + margin < high - margin:
            return False
        knots = first_knots(self._search, low + margin, high - margin)
        knots = np.union1d(
            knots, np.linspace(knots[0], knots[-1], _N_CELLS_FOR_MAXIMA + 1)
        )
        upper = np.full(knots.size - 1, np.inf)
        while upper.max() > self._cutoff:
            cell = _middle_of_first_run(upper > self._cutoff)
            left, right = knots[cell : cell + 2].tolist()
            middle = left / 2 + right / 2
            if not self._is_inside(middle):
                return True
            np.minimum(upper, self._upper_bounds(middle, knots), out=upper)
            if upper[cell] > self._cutoff:  # A maximum is at a kink, or is slight.
                if not (self._is_inside(left) and self._is_inside(right)):
                    return True
                upper[cell] = self._cutoff
        return False

    def _upper_bounds(self, position: float, knots: Array) -> Array:
        """Return each cell's upper bound, from the fit at a position that was tried."""
        search, thresholds = self._search, self._tried[position].thresholds
        upper = np.full(knots.size - 1, np.inf)
        low, high = search.feasible.conditional_ranges(thresholds)[self._index]
        feasible = np.flatnonzero((low <= knots) & (knots <= high))
        others = np.delete(thresholds, self._index)
        bounds = search.bounds(others, knots[feasible]) if feasible.size > 1 else None
        if bounds is not None:
            fit = search.solve(thresholds, self._start)
            upper[feasible[:-1]] = bounds.curve(fit, "upper").in_cells
        return upper

    def _finds_local_minimum(self, search_below: SearchBelow, pieces: Array) -> bool:
        """Say whether a fit below the cutoff lies outside the pieces, and add any."""
        margins = _END_MARGIN * np.ptp(pieces, axis=1, keepdims=True) * [-1, 1]
        posts = [self._range[0], *(pieces + margins).ravel(), self._range[1]]
        (start,) = self._search.parts(self._start)
        minima = [
            search_below(start, self._index, low, high, self._cutoff)
            for low, high in np.reshape(posts, (-1, 2)).tolist()
            if low < high
        ]
        for minimum in filter(None, minima):
            self._step_from(_Tried(minimum.thresholds, minimum.loss))
        return any(minima)
