"""Profile intervals for linear quantities: slopes, intercepts and the curve.

A Wald interval linearises the curve in the thresholds, which is poor unless they are
well determined. Instead, keep a value c of a linear quantity if, for some thresholds t,

    D(t) / q_t^2 + (c(t) - C u - c)^2 / (q_c^2 (V - C C')) <= 1.

- D(t) is the scaled excess of the profile loss, as in a threshold's confidence set.
- c(t) is the estimate with the thresholds fixed at t, and V its sandwich variance.
- u is that fit's standardised score for the thresholds (see ``moves.py``), and C its
  covariance with c(t). So c(t) - C u and V - C C' are the estimate and its variance
  given u. Under homoscedastic noise C is 0. Otherwise u predicts part of c(t)'s error,
  which the two terms would both count without this correction.
- q_t and q_c are Student quantiles, each on its own degrees of freedom.

So the thresholds use the share D(t) / q_t^2 of a budget of 1, and at each t the values
that are kept form the range

    c(t) - C u  +-  q_c sqrt((V - C C') (1 - D(t) / q_t^2)).

The interval is the envelope of these ranges over a lattice of thresholds within their
confidence sets. Where the loss is quadratic in t, it is exactly the Wald interval. With
bounds on the slopes, each range is that of the curves which obey them (``bounded.py``).
"""

from collections.abc import Callable
from copy import copy
from functools import cache, cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.profile.conditional import (
    BoundedSlopes,
    ConditionalEstimates,
)
from ctexpectile._inference.profile.confidence_sets import (
    confidence_set,
    confidence_sets,
)
from ctexpectile._inference.profile.lattice import beyond, within
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.sandwich import sandwich_with_split_ties
from ctexpectile._layout import Layout
from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._shape import OPEN
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._typing import Array

# Values of x at which the search over several thresholds widens the band. More can find
# a narrow extreme between them, and make each round slower.
_N_PROBES = 40
# Rounds of that search. Each takes time, and can only widen the intervals that it
# probes.
_MAX_ROUNDS = 6
# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 200_000


class Quantities(NamedTuple):
    """Linear functions of one level's curve, such as a slope or its value at some x.

    ``rows`` describes them at the estimated thresholds. ``x``, ``less`` and ``passed``
    say how they load on the ramps of ``moves.py``, and so how they change with t.
    """

    rows: Array  # (n, n_coordinates): their derivatives at the best fit
    x: Array | None = None  # where on the curve they are, if they are points on it
    dof: Array | None = None  # of their quantiles, if not each one's own

    less: Array | None = None  # points whose values are subtracted from those at `x`
    passed: Array | None = None  # (n, K): 1 for each threshold whose ramp counts as 1
    checked: Array | None = None  # in place of `rows`, to say if they have a variance

    @property
    def checked_rows(self) -> Array:
        return self.rows if self.checked is None else self.checked

    def part(self, rows: slice | list[int]) -> "Quantities":
        return Quantities._make(None if each is None else each[rows] for each in self)


def segment_lines(layout: Layout, thresholds: Array) -> Quantities:
    """Return the intercepts of the segments after the first.

    Segment k has beta0 - sum over j < k of beta_j t_j, for the slope changes beta_j.
    """
    places, count = layout.places, thresholds.size
    rows = layout.coefficient_rows(thresholds)
    passed = np.tri(count)
    lines = rows[places.intercept] - (passed * thresholds) @ rows[places.changes]
    lines[:, layout.n_coef :] += passed[:, layout.estimated]
    return Quantities(lines, np.full(count, -np.inf), passed=passed)


def parameters(layout: Layout, thresholds: Array) -> Quantities:
    """Return the reported quantities, with rows of 0 for the thresholds.

    The intercept belongs to the leftmost segment, where every ramp is 0. For a curve
    through a point, though, the ramps are taken less their value there. So the
    intercept is placed at x = -inf, and all else at that point, where they vanish.
    """
    rows = layout.coefficient_rows(thresholds)
    if layout.shape.through is None:
        return Quantities(rows)
    x = np.full(len(rows), layout.shape.through[0])
    x[layout.places.intercept] = -np.inf
    return Quantities(rows, x)


def bounded_slopes(result: Result, level: int) -> tuple[Array, Array]:
    """Return the rows of the bounded slopes, and their bounds less their estimates."""
    layout, segments = result.layout, result.layout.segments
    bounded = [k for k in segments.free if segments.bounds[k] != OPEN]
    places = np.array(layout.places.slopes)[bounded]
    rows = layout.coefficient_rows(result.solution.thresholds[level])[places]
    return rows, np.array(segments.bounds)[bounded].T - result.reported()[level, places]


class _Parts(NamedTuple):
    """Some quantities' centres and loadings, at each choice of thresholds."""

    centre: Array  # c(t) - C u, less the estimate
    static: Array  # their loadings on the static variables
    influence: Array  # those on the moving ones, times the inverse Hessian
    with_score: Array  # C


class Envelope:
    """The fits at other thresholds, for the levels of one ``SharedThresholdFit``."""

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
        """Find the fits that are needed for confidences from ``least`` to ``most``.

        ``scale`` is the least scale of D(t), and ``dof`` the degrees of freedom of q_t.
        """
        self._shared_fit = fit_of_level(result, level)
        self._layout = result.layout
        self._sandwich, self._score_variances = sandwich_with_split_ties(result)
        self._region = result.region.widest()
        self._least_scale = scale
        self._dof = dof
        self._least = least
        self._most = most
        self._table = table
        self._bounded = {}
        if result.layout.segments.is_bounded:
            self._bounded = {
                k: bounded_slopes(result, k) for k in self._shared_fit.levels
            }

    @cached_property
    def _moves(self) -> Moves:
        return self._search(self._usual_probes())

    @cached_property
    def _first_moves(self) -> Moves:
        """The admitted fits among the first choices."""
        return self._admitted(np.array(sorted(self._first_choices())), self._most)

    def profile(self, index: int) -> tuple[Array, Array]:
        """Return one threshold's admitted places, in order, and each one's least D."""
        moves = self._first_moves
        places, which = np.unique(
            self.places[moves.choices[:, index]], return_inverse=True
        )
        least = np.full(places.size, np.inf)
        np.minimum.at(least, which, self._statistic(moves))
        return places, least

    @property
    def is_identified(self) -> bool:
        """Whether the model can be fitted at all with its thresholds fixed."""
        return bool(self._moves.excess.size)

    def margins(self, level: int, quantities: Quantities, confidence: Array) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2)."""
        step = max(_BATCH_NUMBERS // self._moves.columns.size, 1)
        margins = np.empty((confidence.size, 2))
        for start in range(0, confidence.size, step):
            rows = slice(start, start + step)
            found = self._conditional(self._moves, level, quantities.part(rows))
            margins[rows] = found.margins(1 - confidence[rows])
        margins[self._score_variances[level].is_unknown(quantities.checked_rows)] = (
            np.nan
        )
        return margins

    def pvalues(self, level: int, quantities: Quantities, estimates: Array) -> Array:
        """Return the greatest alpha at which these fits admit 0 for each quantity.

        Several thresholds are tried in neighbouring pairs, and at any extremes that the
        intervals' search has found.
        """
        if self._most < 1 and len(self._options) > 1:
            extremes = set(map(tuple, self._moves.choices.tolist()))
            choices = np.array(sorted(self._first_choices() | extremes))
            moves = self._admitted(choices, self._most)
        else:
            moves = self._first_moves
        step = max(_BATCH_NUMBERS // max(moves.columns.size, 1), 1)
        pvalues = np.empty(estimates.size)
        for start in range(0, estimates.size, step):
            rows = slice(start, start + step)
            found = self._conditional(moves, level, quantities.part(rows))
            pvalues[rows] = found.pvalues(estimates[rows])
        pvalues[self._score_variances[level].is_unknown(quantities.rows)] = np.nan
        return pvalues

    @property
    def places(self) -> Array:
        """The candidates of all thresholds, end to end."""
        return self._table.places

    def places_of(self, index: int) -> Array:
        """Return one threshold's candidates."""
        return self.places[self._options[index]]

    def bend_margins(self, level: int, points: Quantities, confidence: float) -> Array:
        """As ``margins``, for the curve's value at each threshold.

        That point moves with t. So ``points`` is the curve at all of ``places``, and
        each fit contributes its range at its own thresholds.
        """
        moves, table = self._moves, self._table
        _, problem, fit = self._shared_fit
        coef = fit.coef[level - self._shared_fit.levels[0]]
        curve = points.rows[:, : coef.size] @ coef
        curve += problem.shape.offset(table.places, fit.thresholds, self._layout.origin)
        alphas = np.full(curve.size, 1 - confidence)
        ranges = self._conditional(moves, level, points).ranges(alphas)
        lower, upper = (
            np.take_along_axis(each + curve, moves.choices, axis=1)
            - curve[table.firsts]
            for each in ranges
        )
        margins = np.column_stack(
            [lower.min(0, initial=0.0), upper.max(0, initial=0.0)]
        )
        margins[self._score_variances[level].is_unknown(points.rows[table.firsts])] = (
            np.nan
        )
        return margins

    def focused(self, quantities: Quantities) -> "Envelope":
        """Return the envelope with its search over thresholds aimed at these."""
        found = copy(self)
        found._moves = self._search([quantities])
        return found

    def joint(self, level: int, rows: Array) -> tuple[Array, Array, Array]:
        """Return D(t), c(t) - C u less the estimate, and V - C C' as a matrix."""
        moves = self._first_moves
        parts = self._parts(moves, level, Quantities(rows))
        covariance = self._covariances(moves, level, parts, parts)
        return self._statistic(moves), parts.centre, covariance

    def _covariances(
        self, moves: Moves, level: int, first: _Parts, second: _Parts
    ) -> Array:
        """Return V - C C' between two sets of quantities, for each move."""
        member = level - self._shared_fit.levels[0]
        moved = moves.levels[member]
        with_static = self._table.static_meat(member) @ second.static
        with_static = with_static + moved.cross_meat @ second.influence
        with_moving = moved.cross_meat.swapaxes(1, 2) @ second.static
        with_moving += moved.meat @ second.influence
        return (
            first.static.T @ with_static
            + first.influence.swapaxes(1, 2) @ with_moving
            - first.with_score.swapaxes(1, 2) @ second.with_score
        )

    def _statistic(self, moves: Moves) -> Array:
        """Return D(t): the excess loss over its scale, or the least scale if larger."""
        scale = np.maximum(moves.scale, self._least_scale)
        excess = np.where(np.isfinite(moves.excess), moves.excess.clip(0.0), np.nan)
        return np.nan_to_num(excess / np.maximum(scale, 1e-280), nan=np.inf)

    def _parts(self, moves: Moves, level: int, quantities: Quantities) -> _Parts:
        """Express the quantities in each fit's variables, and find c(t) - C u and C."""
        member = level - self._shared_fit.levels[0]
        sums = self._table.sums[member]
        moved = moves.levels[member]
        design = quantities.rows[:, : self._layout.n_coef].T
        static, moving = self._table.variables(
            design, quantities.x, quantities.less, quantities.passed
        )
        static = sums.root @ static
        moving = (moving - sums.loadings.T @ static)[moves.columns]
        influence = moved.inverse @ moving
        with_score = (
            moved.static_with_score.swapaxes(1, 2) @ static
            + moved.moving_with_score.swapaxes(1, 2) @ influence
        )
        centre = (moved.shift[:, None] @ moving - moves.score[:, None] @ with_score)[
            :, 0
        ]
        return _Parts(centre, static, influence, with_score)

    def _conditional(
        self, moves: Moves, level: int, quantities: Quantities
    ) -> ConditionalEstimates:
        """Return the quantities' estimates and variances at each move."""
        member = level - self._shared_fit.levels[0]
        moved = moves.levels[member]
        centre, static, influence, with_score = parts = self._parts(
            moves, level, quantities
        )
        variance = ((self._table.static_meat(member) @ static) * static).sum(axis=0)
        cross = 2 * moved.cross_meat.swapaxes(1, 2) @ static
        variance = variance + ((moved.meat @ influence + cross) * influence).sum(axis=1)
        variance = np.maximum(variance - (with_score**2).sum(axis=1), 0.0)
        dof = quantities.dof
        if dof is None:
            dof = self._score_variances[level].dof(quantities.rows)
        bounded = None
        if level in self._bounded:
            rows, room = self._bounded[level]
            slopes = self._parts(moves, level, Quantities(rows))
            bounded = BoundedSlopes(
                slopes.centre,
                self._covariances(moves, level, slopes, slopes),
                self._covariances(moves, level, parts, slopes),
                room,
            )
        return ConditionalEstimates(
            self._statistic(moves),
            min(self._dof, self._sandwich.dof),
            centre,
            variance,
            np.minimum(dof, self._sandwich.dof),
            bounded,
        )

    @property
    def _options(self) -> list[Array]:
        """The positions of each threshold's candidates in the table's places."""
        return np.split(np.arange(self._table.places.size), self._table.firsts[1:])

    def _first_choices(self) -> set[tuple[int, ...]]:
        """Return every place for one threshold, or every pair for neighbours."""
        options = self._options
        best = self._table.firsts.tolist()
        if len(options) == 1:
            return {(option,) for option in options[0].tolist()}
        return {
            (*best[:k], *pair, *best[k + 2 :])
            for k in range(len(options) - 1)
            for pair in product(options[k].tolist(), options[k + 1].tolist())
        }

    def _search(self, probes: list[Quantities]) -> Moves:
        """Return the choices of thresholds over which the envelope is taken.

        One threshold uses all its candidates. For several, the full lattice is too
        large. So the search starts from all pairs of candidates for neighbouring
        thresholds, with the others at their estimates. Each round keeps the choices at
        which some probe's range is most extreme, and tries those that differ from them
        in one threshold. This is a local search, and can miss a narrow extreme.
        """
        options = self._options
        moves = self._first_moves
        if len(options) == 1:
            return moves
        kept: set[tuple[int, ...]] = set()
        seen = fresh = self._first_choices()
        for n_rounds in range(_MAX_ROUNDS):
            if n_rounds:
                moves = self._admitted(np.array(sorted(fresh | kept)), self._most)
            if not moves.excess.size:
                break
            moves = moves[self._extremes(moves, probes)]
            extremes = set(map(tuple, moves.choices.tolist()))
            fresh = _nearby(extremes - kept, options) - seen
            kept = extremes
            seen = seen | fresh
            if not fresh:
                break
        return moves

    def _admitted(self, choices: Array, confidence: float) -> Moves:
        """Return the fits whose thresholds are feasible and have D(t) <= q_t^2."""
        problem = self._shared_fit.problem
        feasible = FeasibleSet(self._region, problem.shape, problem.sample)
        ordered = feasible.are_apart(self._table.places[choices])
        is_best = (choices == self._table.firsts).all(axis=1)
        moves = self._table.moves(choices[ordered | is_best])
        statistic = self._statistic(moves)
        critical = self._sandwich.quantile(confidence, self._dof) ** 2
        return moves[np.isfinite(statistic) & (statistic <= critical)]

    def _usual_probes(self) -> list[Quantities]:
        """Return the curve on a grid of x, the parameters, and the later intercepts."""
        layout = self._layout
        _, problem, fit = self._shared_fit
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
        for level, quantities in product(self._shared_fit.levels, probes):
            found = self._conditional(moves, level, quantities)
            for confidence in {self._least, self._most}:
                lower, upper = found.ranges(np.full(found.dof.size, 1 - confidence))
                winners += [lower.argmin(axis=0), upper.argmax(axis=0)]
        return np.unique(np.concatenate(winners))


@once
def envelope(result: Result, level: int, least: float, most: float) -> Envelope | None:
    """Return a level's envelope, or ``None`` where only Wald's interval has meaning.

    If ``most`` is 1, the fits are a coarse few beyond the sets at ``least``.
    """
    levels, problem, fit = fit_of_level(result, level)
    if level != levels[0]:
        return envelope(result, levels[0], least, most)
    if (
        not result.layout.n_steps
        or sandwich_with_split_ties(result)[0].dof <= 0
        or problem.is_perfect(fit)
    ):
        return None
    estimate, variances = sandwich_with_split_ties(result)
    region = result.region.widest()
    sets = confidence_sets(result, level, most if most < 1 else least)
    pieces = [found.pieces.clip(region.low, region.high) for found in sets]
    if most < 1:
        places = within(problem.sample, pieces, fit.thresholds)
    else:
        places = beyond(
            FeasibleSet(region, problem.shape, problem.sample), pieces, fit.thresholds
        )
    table = MoveTable(
        fit_of_level(result, level), variances, places, result.layout.estimated
    )
    scale = min(sets[k].scale for k in result.layout.estimated)
    dof = estimate.step_dof[level].min()
    found = Envelope(result, level, table, scale, dof, least, most)
    return found if most == 1 or found.is_identified else None


class ThresholdUncertainty(NamedTuple):
    """The thresholds' confidence sets, and the envelope of the fits within them.

    These come from one model, or from all the groups that share the thresholds.
    """

    pieces: Callable[[int, int, float], Array]  # by level, threshold and confidence
    envelope: Callable[[int, float, float], Envelope | None]  # as `envelope`

    def hull(self, level: int, index: int, confidence: float) -> Array:
        return self.pieces(level, index, confidence)[[0, -1], [0, 1]]

    def focused(self, quantities: Quantities) -> "ThresholdUncertainty":
        """Return this with each envelope's search over thresholds aimed at these."""

        @cache
        def aimed(level: int, least: float, most: float) -> Envelope | None:
            found = self.envelope(level, least, most)
            return found if found is None or most == 1 else found.focused(quantities)

        return self._replace(envelope=aimed)


def threshold_uncertainty(result: Result) -> ThresholdUncertainty:
    return ThresholdUncertainty(
        lambda *which: confidence_set(result, *which).pieces, partial(envelope, result)
    )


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
