"""The one routine behind profile intervals and bands.

A Wald interval takes the thresholds to be near their estimates. Instead, keep a value c
of any linear quantity if, for some thresholds t,

    D(t) / q_t^2 + (c(t) - C u - c)^2 / (q_c^2 (V - C C')) <= 1.

D(t) is the scaled excess loss, as in a threshold's confidence set. c(t) is the estimate
with the thresholds held at t, and V its sandwich variance there. u is that fit's
standardised pull (see ``moves.py``), and C its covariance with c(t). Where the noise is
even, C is 0. Where it is not, the pull predicts part of c(t)'s error, and without that
correction the interval would count the same noise twice. The q are Student's quantiles.

Where the loss is quadratic in t, this is exactly the Wald interval. The interval is the
envelope of these ranges over a lattice of thresholds within their confidence sets. With
bounds on the slopes, each range is that of the curves which keep to them.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.profile.bounded import bounded_ranges, joint_covariances
from ctexpectile._inference.profile.confidence_sets import confidence_set
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.sandwich import sandwich_with_split_ties
from ctexpectile._layout import Layout
from ctexpectile._progress import each_of
from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._shape import OPEN
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.sample import Sample, between, distinct
from ctexpectile._typing import Array

_N_PLACES = 24
_N_PLACES_AMONG_MANY = 16
_N_PROBES = 40
_MAX_ROUNDS = 6
_BATCH_NUMBERS = 200_000


class Quantities(NamedTuple):
    """Linear quantities of one level's curve."""

    rows: Array  # (n, n_coordinates): their derivatives at the best fit
    x: Array | None = None  # where on the curve they are, if they are points on it
    dof: Array | None = None  # of their quantiles, if not each one's own

    less: Array | None = None  # points whose values are taken from those at `x`
    passed: Array | None = None  # (n, K): 1 for each further ramp that they lie beyond

    def part(self, rows: slice) -> "Quantities":
        return Quantities._make(None if each is None else each[rows] for each in self)


def segment_lines(layout: Layout, thresholds: Array) -> Quantities:
    """Return the intercepts of the segments after the first."""
    places, count = layout.places, thresholds.size
    rows, passed = layout.coefficient_rows(thresholds), np.tri(count)
    lines = rows[places.intercept] - (passed * thresholds) @ rows[places.changes]
    lines[:, layout.n_coef :] += passed[:, layout.estimated]
    return Quantities(lines, np.full(count, -np.inf), passed=passed)


def parameters(layout: Layout, thresholds: Array) -> Quantities:
    """Return the reported quantities, with rows of 0 for the thresholds.

    Ramps are 0 far to the left, so they move no intercept but that of a curve through
    a point. And they move nothing at that point.
    """
    rows = layout.coefficient_rows(thresholds)
    if layout.shape.through is None:
        return Quantities(rows)
    x = np.full(len(rows), layout.shape.through[0])
    x[layout.places.intercept] = -np.inf
    return Quantities(rows, x)


def bounded_slopes(result: Result, level: int) -> tuple[Array, Array]:
    """Return the rows of the slopes that have bounds, and the room to those bounds."""
    layout, segments = result.layout, result.layout.segments
    bounded = [k for k in segments.free if segments.bounds[k] != OPEN]
    places = np.array(layout.places.slopes)[bounded]
    rows = layout.coefficient_rows(result.solution.thresholds[level])[places]
    return rows, np.array(segments.bounds)[bounded].T - result.reported()[level, places]


class _Parts(NamedTuple):
    """Some quantities at each move."""

    centre: Array  # c(t) - C u, less the estimate
    fixed: Array  # their loadings on the variables that never move
    influence: Array  # and on the moving ones
    with_pull: Array  # C


class Envelope:
    """One bundle's fits at other thresholds, for confidences within a range."""

    def __init__(
        self,
        result: Result,
        level: int,
        table: MoveTable,
        scale: float,
        dof: float,
        least: float,
        most: float,
    ) -> None:
        """Take the least scale of D(t), and the degrees of freedom of that scale."""
        self._bundle = fit_of_level(result, level)
        self._layout = result.layout
        self._sandwich, self._spreads = sandwich_with_split_ties(result)
        self._region = result.region.widest()
        self._least_scale = scale
        self._dof = dof
        self._least, self._most = least, most
        self._table = table
        self._bounded = {}
        if result.layout.segments.is_bounded:
            self._bounded = {k: bounded_slopes(result, k) for k in self._bundle.levels}
        self._moves = self._search(self._usual_probes())

    @property
    def is_identified(self) -> bool:
        """Whether the model can be fitted at all with its thresholds held."""
        return bool(self._moves.excess.size)

    def margins(self, level: int, quantities: Quantities, confidence: Array) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2)."""
        step = max(_BATCH_NUMBERS // self._moves.columns.size, 1)
        margins = np.empty((confidence.size, 2))
        for start in range(0, confidence.size, step):
            rows = slice(start, start + step)
            lower, upper = self._ranges(
                self._moves, level, quantities.part(rows), confidence[rows]
            )
            margins[rows, 0] = lower.min(axis=0, initial=0.0)
            margins[rows, 1] = upper.max(axis=0, initial=0.0)
        margins[self._spreads[level].is_unknown(quantities.rows)] = np.nan
        return margins

    @property
    def places(self) -> Array:
        """Where any threshold is tried."""
        return self._table.places

    def bend_margins(self, level: int, points: Quantities, confidence: float) -> Array:
        """As ``margins``, for the curve at each threshold, given it at ``places``."""
        moves, table = self._moves, self._table
        _, problem, fit = self._bundle
        coef = fit.coef[level - self._bundle.levels[0]]
        curve = points.rows[:, : coef.size] @ coef
        curve += problem.shape.offset(table.places, fit.thresholds, self._layout.origin)
        ranges = self._ranges(moves, level, points, np.full(curve.size, confidence))
        lower, upper = (
            np.take_along_axis(each + curve, moves.choices, axis=1)
            - curve[table.firsts]
            for each in ranges
        )
        margins = np.column_stack(
            [lower.min(0, initial=0.0), upper.max(0, initial=0.0)]
        )
        margins[self._spreads[level].is_unknown(points.rows[table.firsts])] = np.nan
        return margins

    def focused(self, quantities: Quantities) -> "Envelope":
        """Return the envelope with the moves at which these are most extreme."""
        found = copy(self)
        found._moves = self._search([quantities])
        return found

    def joint(self, level: int, rows: Array) -> tuple[Array, Array, Array]:
        """Return D(t), c(t) - C u less the estimate, and V - C C' as a matrix."""
        choices = np.array(sorted(self._first_choices()))
        moves = self._admitted(choices, self._most)
        parts = self._parts(moves, level, Quantities(rows))
        covariance = self._covariances(moves, level, parts, parts)
        return self._statistic(moves), parts.centre, covariance

    def _covariances(
        self, moves: Moves, level: int, first: _Parts, second: _Parts
    ) -> Array:
        """Return V - C C' between two sets of quantities, for each move."""
        member = level - self._bundle.levels[0]
        moved = moves.levels[member]
        with_fixed = self._table.fixed_meat(member) @ second.fixed
        with_fixed = with_fixed + moved.cross_meat @ second.influence
        with_moving = moved.cross_meat.swapaxes(1, 2) @ second.fixed
        with_moving += moved.meat @ second.influence
        return (
            first.fixed.T @ with_fixed
            + first.influence.swapaxes(1, 2) @ with_moving
            - first.with_pull.swapaxes(1, 2) @ second.with_pull
        )

    def _statistic(self, moves: Moves) -> Array:
        """Return D(t)."""
        scale = np.maximum(moves.scale, self._least_scale)
        excess = np.where(np.isfinite(moves.excess), moves.excess.clip(0.0), np.nan)
        return np.nan_to_num(excess / np.maximum(scale, 1e-280), nan=np.inf)

    def _used(self, moves: Moves, confidence: Array) -> Array:
        """Return D(t) / q_t^2, for each move and confidence."""
        quantile = self._sandwich.quantile(confidence, self._dof)
        return np.asarray(self._statistic(moves)[:, None] / quantile**2)

    def _parts(self, moves: Moves, level: int, quantities: Quantities) -> _Parts:
        member = level - self._bundle.levels[0]
        sums, moved = self._table.sums[member], moves.levels[member]
        design = quantities.rows[:, : self._layout.n_coef].T
        fixed, moving = self._table.variables(
            design, quantities.x, quantities.less, quantities.passed
        )
        fixed = sums.root @ fixed
        moving = (moving - sums.loadings.T @ fixed)[moves.columns]
        influence = moved.inverse @ moving
        with_pull = (
            moved.fixed_with_pull.swapaxes(1, 2) @ fixed
            + moved.moving_with_pull.swapaxes(1, 2) @ influence
        )
        centre = (moved.shift[:, None] @ moving - moves.pull[:, None] @ with_pull)[:, 0]
        return _Parts(centre, fixed, influence, with_pull)

    def _ranges(
        self, moves: Moves, level: int, quantities: Quantities, confidence: Array
    ) -> tuple[Array, Array]:
        """Return the least and greatest c less the estimate, by move and quantity."""
        member = level - self._bundle.levels[0]
        moved = moves.levels[member]
        centre, fixed, influence, with_pull = parts = self._parts(
            moves, level, quantities
        )
        variance = ((self._table.fixed_meat(member) @ fixed) * fixed).sum(axis=0)
        cross = 2 * moved.cross_meat.swapaxes(1, 2) @ fixed
        variance = variance + ((moved.meat @ influence + cross) * influence).sum(axis=1)
        variance = np.maximum(variance - (with_pull**2).sum(axis=1), 0.0)
        left = 1 - self._used(moves, confidence)
        dof = quantities.dof
        if dof is None:
            dof = self._spreads[level].dof(quantities.rows)
        quantile = self._sandwich.quantile(confidence, dof)
        margin = quantile * np.sqrt(variance * np.maximum(left, 0.0))
        margin[left < 0] = -np.inf
        lower, upper = centre - margin, centre + margin
        if level in self._bounded:
            rows, room = self._bounded[level]
            slopes = self._parts(moves, level, Quantities(rows))
            move, which = kept = (left >= 0).nonzero()
            least, greatest = bounded_ranges(
                np.column_stack([centre[kept], slopes.centre[move]]),
                joint_covariances(
                    variance[kept],
                    self._covariances(moves, level, parts, slopes)[kept],
                    self._covariances(moves, level, slopes, slopes)[move],
                ),
                quantile[which] ** 2 * left[kept],
                room,
            )
            # If the bounds leave a quantity no curve at all, they say nothing of it.
            cut = np.isin(which, which[least <= greatest])
            lower[move[cut], which[cut]] = least[cut]
            upper[move[cut], which[cut]] = greatest[cut]
        return lower, upper

    @property
    def _options(self) -> list[Array]:
        """The positions in the table's places that are open to each threshold."""
        return np.split(np.arange(self._table.places.size), self._table.firsts[1:])

    def _first_choices(self) -> set[tuple[int, ...]]:
        """Return every place for one threshold, or every pair for neighbours."""
        options, best = self._options, self._table.firsts.tolist()
        if len(options) == 1:
            return {(option,) for option in options[0].tolist()}
        return {
            (*best[:k], *pair, *best[k + 2 :])
            for k in range(len(options) - 1)
            for pair in product(options[k].tolist(), options[k + 1].tolist())
        }

    def _search(self, probes: list[Quantities]) -> Moves:
        """Return the moves that the envelope needs.

        One threshold needs them all. With more, it tries every pair of places for
        neighbouring thresholds. It keeps the moves at which some parameter, or the
        curve somewhere, is most extreme, and tries further ones near those.
        """
        options, fresh, most = self._options, self._first_choices(), self._most
        if len(options) == 1:
            return self._admitted(options[0][:, None], most)
        kept: set[tuple[int, ...]] = set()
        seen = set(fresh)
        for _ in range(_MAX_ROUNDS):
            moves = self._admitted(np.array(sorted(fresh | kept)), most)
            if not moves.excess.size:
                break
            moves = moves[self._extremes(moves, probes)]
            extremes = set(map(tuple, moves.choices.tolist()))
            fresh = _nearby(extremes - kept, options) - seen
            kept = extremes
            seen |= fresh
            if not fresh:
                break
        return moves

    def _admitted(self, choices: Array, confidence: float) -> Moves:
        """Return the moves that the region allows and the data do not rule out."""
        places = self._table.places
        earliest = FeasibleSet(self._region, self._bundle.problem.sample).after(places)
        ordered = (earliest[choices[:, :-1]] <= places[choices[:, 1:]]).all(axis=1)
        is_best = (choices == self._table.firsts).all(axis=1)
        moves = self._table.moves(choices[ordered | is_best])
        return moves[self._used(moves, np.array([confidence]))[:, 0] <= 1]

    def _usual_probes(self) -> list[Quantities]:
        """Return the curve, here and there, and the parameters."""
        layout, (_, problem, fit) = self._layout, self._bundle
        low, high = problem.sample.x[[0, -1]]
        x = np.union1d(np.linspace(low, high, _N_PROBES), self._table.places[::2])
        z = np.zeros((layout.centring.kept.size, x.size))
        curve = problem.shape.design(
            x, z, fit.thresholds, layout.origin, fit.thresholds[layout.estimated]
        )
        lines = segment_lines(layout, fit.thresholds)
        return [Quantities(curve.T, x), parameters(layout, fit.thresholds), lines]

    def _extremes(self, moves: Moves, probes: list[Quantities]) -> Array:
        """Return the positions of the moves that bound some probe, or threshold."""
        places = self._table.places[moves.choices]
        winners = [
            np.array([moves.excess.argmin()]),
            places.argmin(0),
            places.argmax(0),
        ]
        cases = product(self._bundle.levels, probes, {self._least, self._most})
        for level, quantities, confidence in cases:
            confidences = np.full(len(quantities.rows), confidence)
            lower, upper = self._ranges(moves, level, quantities, confidences)
            winners += [lower.argmin(axis=0), upper.argmax(axis=0)]
        return np.unique(np.concatenate(winners))


@once
def envelope(result: Result, level: int, least: float, most: float) -> Envelope | None:
    """Return a level's envelope, or ``None`` where only Wald's interval has meaning."""
    levels, problem, fit = fit_of_level(result, level)
    if level != levels[0]:
        return envelope(result, levels[0], least, most)
    if (
        not result.layout.n_steps
        or sandwich_with_split_ties(result)[0].dof <= 0
        or problem.is_perfect(fit)
    ):
        return None
    estimate, spreads = sandwich_with_split_ties(result)
    region = result.region.widest()
    sets = each_of(
        lambda k: confidence_set(result, level, k, most),
        range(fit.thresholds.size),
        "confidence sets",
    )
    pieces = [found.pieces.clip(region.low, region.high) for found in sets]
    places = lattice(problem.sample, pieces, fit.thresholds)
    table = MoveTable(
        fit_of_level(result, level), spreads, places, result.layout.estimated
    )
    scale = min(sets[k].scale for k in result.layout.estimated)
    dof = estimate.step_dof[level].min()
    found = Envelope(result, level, table, scale, dof, least, most)
    return found if found.is_identified else None


def lattice(sample: Sample, pieces: list[Array], thresholds: Array) -> list[Array]:
    """Return the places to try for each threshold, given the pieces of its set."""
    n_places = _N_PLACES if thresholds.size <= 2 else _N_PLACES_AMONG_MANY
    pairs = zip(pieces, thresholds, strict=True)
    return [_places(sample, each, threshold, n_places) for each, threshold in pairs]


class ThresholdUncertainty(NamedTuple):
    """What the data leave open of a model's thresholds."""

    hull: Callable[[int, int, float], Array]  # by level, threshold and confidence
    envelope: Callable[[int, float, float], Envelope | None]  # as `envelope`


def threshold_uncertainty(result: Result) -> ThresholdUncertainty:
    return ThresholdUncertainty(
        lambda *which: confidence_set(result, *which).hull, partial(envelope, result)
    )


def _places(sample: Sample, pieces: Array, estimate: float, n_places: int) -> Array:
    """Return the estimate, and other thresholds spread over the pieces of its set.

    They crowd toward each piece's ends, where an interval's range closes like an
    ellipse. The values of x, at which the fit has kinks, join them if they are few.
    """
    widths = pieces[:, 1] - pieces[:, 0]
    shares = widths / max(widths.sum(), np.finfo(float).tiny)
    spread = [pieces.ravel()]
    for (low, high), share in zip(pieces, shares, strict=True):
        angles = np.linspace(0, np.pi, 3 + round(n_places * share))[1:-1]
        spread.append(low + (high - low) * (1 - np.cos(angles)) / 2)
    kinks = distinct(between(sample.x, pieces[0, 0], pieces[-1, 1]))
    if kinks.size <= n_places:
        spread.append(kinks)
    places = np.unique(np.concatenate(spread))
    return np.append(estimate, places[places != estimate])


def _nearby(
    choices: set[tuple[int, ...]], options: list[Array]
) -> set[tuple[int, ...]]:
    """Return the choices that differ from one of these in one threshold."""
    return {
        (*choice[:k], option, *choice[k + 1 :])
        for choice in choices
        for k, of_threshold in enumerate(options)
        for option in of_threshold.tolist()
    }
