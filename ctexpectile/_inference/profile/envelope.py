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

Among many thresholds, a quantity depends on few: given the steps of the Jacobian, each
segment is a line of its own. So only a *window* of neighbours is moved on the lattice.
The others enter through their steps, as they do in Wald's interval. Each quantity takes
the window whose steps it is most correlated with.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.jumps.envelope import JumpEnvelope, jump_envelope
from ctexpectile._inference.profile.confidence_sets import (
    confidence_set,
    confidence_sets,
)
from ctexpectile._inference.profile.lattice import around, beyond, within
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.profile.quantities import (
    Quantities,
    parameters,
    segment_lines,
)
from ctexpectile._inference.profile.window import Limits, Window
from ctexpectile._inference.sandwich import sandwich_with_split_ties, score_variances
from ctexpectile._inference.working import working
from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._typing import Array

# Values of x at which the search over several thresholds widens the band. More can find
# a narrow extreme between them, and make each round slower.
_N_PROBES = 40
# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 200_000
# Up to so many estimated thresholds all move together. That follows a spurious one
# further than windows do, but the work grows with the fourth power of their number.
_MOST_TOGETHER = 5
# Past that, a window has so many. A slope change depends on three.
_WINDOW = 3


@dataclass(frozen=True, eq=False)
class Envelope:
    """The fits at other thresholds, for the levels of one ``SharedThresholdFit``."""

    result: Result
    level: int  # any of those
    tabulate: Callable[[list[Array]], MoveTable]
    lattice: list[Array]  # each threshold's candidates
    limits: Limits
    # What the search over several thresholds aims at, if not all the usual quantities.
    probes: list[Quantities] | None = None
    _searched: dict[int, Moves] = field(default_factory=dict, init=False)
    _closer: dict[float, "Envelope"] = field(default_factory=dict, init=False)

    @cached_property
    def _windows(self) -> list[Window]:
        layout, table = self.result.layout, self.tabulate(self.lattice)
        size = _WINDOW if layout.n_steps > _MOST_TOGETHER else layout.n_steps
        starts = [0, *layout.estimated[1 : layout.n_steps - size + 1]]
        stops = [*(k + 1 for k in layout.estimated[size - 1 : -1]), len(self.lattice)]
        return [
            Window(self.result, self.level, table.window(near), self.limits)
            for near in map(range, starts, stops)
        ]

    def _window_around(self, index: int) -> int:
        """Return the window that has this threshold nearest to its middle."""
        rank = int(np.searchsorted(self.result.layout.estimated, index))
        return min(max(rank - _WINDOW // 2, 0), len(self._windows) - 1)

    def _explained(self, quantities: Quantities) -> Array:
        """Return how much of each quantity's variance each window's steps explain.

        The middle step counts a little more, to break ties.
        """
        if len(self._windows) == 1:
            return np.ones((len(quantities.rows), 1))
        estimate = sandwich_with_split_ties(self.result)[0]
        block, n_coef = estimate.block(self.level), self.result.layout.n_coef
        with_steps = estimate.bread[block, block][:, n_coef:]
        variances = with_steps[n_coef:].diagonal().clip(np.finfo(float).tiny)
        explained = (quantities.rows @ with_steps) ** 2 / variances
        by_window = np.lib.stride_tricks.sliding_window_view(explained, _WINDOW, axis=1)
        return np.asarray(by_window.sum(axis=2) + by_window[..., _WINDOW // 2] / 10)

    def _moves(self, window: int) -> Moves:
        """Return the choices of thresholds over which a window's envelope is taken."""
        own = self._windows[window]
        if len(self.lattice) == 1 or self.limits.most == 1:
            return own.first_moves
        if window not in self._searched:
            probes = []
            for each in self.probes or self._usual_probes:
                # A point between two probes may take the window of neither.
                explained = self._explained(each)
                probes.append(each.part(2 * explained[:, window] >= explained.max(1)))
            self._searched[window] = own.search(probes)
        return self._searched[window]

    @cached_property
    def _usual_probes(self) -> list[Quantities]:
        """The curve on a grid of x, the parameters, and the later intercepts."""
        layout = self.result.layout
        _, problem, fit = fit_of_level(self.result, self.level)
        low, high = problem.sample.x[[0, -1]]
        x = np.union1d(np.linspace(low, high, _N_PROBES), self.places[::2])
        z = np.zeros((layout.centring.kept.size, x.size))
        curve = problem.shape.design(
            x, z, fit.thresholds, layout.origin, fit.thresholds[layout.estimated]
        )
        lines = segment_lines(layout, fit.thresholds)
        return [Quantities(curve.T, x), parameters(layout, fit.thresholds), lines]

    def _batches(self, quantities: Quantities) -> Iterator[tuple[int, Array]]:
        """Yield each window with the positions of its quantities, a batch at a time."""
        windows = self._explained(quantities).argmax(axis=1)
        for window in np.unique(windows).tolist():
            rows = np.flatnonzero(windows == window)
            step = _BATCH_NUMBERS // (self._moves(window).columns.size + 1) + 1
            for start in range(0, rows.size, step):
                yield window, rows[start : start + step]

    @property
    def places(self) -> Array:
        """The candidates of all thresholds, end to end."""
        return np.concatenate(self.lattice)

    @property
    def is_identified(self) -> bool:
        """Whether the model can be fitted at all with its thresholds fixed."""
        return all(window.first_moves.excess.size for window in self._windows)

    def profile(self, index: int) -> tuple[Array, Array]:
        """Return one threshold's admitted places, in order, and each one's least D."""
        return self._windows[self._window_around(index)].profile(index)

    def margins(self, level: int, quantities: Quantities, confidence: Array) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2)."""
        margins = np.empty((confidence.size, 2))
        for window, rows in self._batches(quantities):
            found = self._windows[window].conditional(
                self._moves(window), level, quantities.part(rows)
            )
            margins[rows] = found.margins(1 - confidence[rows])
        margins[self._is_unknown(level, quantities.checked_rows)] = np.nan
        return margins

    def _is_unknown(self, level: int, rows: Array) -> Array:
        return score_variances(self.result)[level].is_unknown(rows)

    def pvalues(self, level: int, quantities: Quantities, estimates: Array) -> Array:
        """Return the greatest alpha at which these fits admit 0 for each quantity.

        Several thresholds are tried in neighbouring pairs, and at any extremes that the
        intervals' search has found.
        """
        pvalues = np.empty(estimates.size)
        for window, rows in self._batches(quantities):
            own, extremes = self._windows[window], self._moves(window)
            moves = own.first_moves
            if extremes is not moves:
                moves = Moves.joined([moves, extremes])
            found = own.conditional(moves, level, quantities.part(rows))
            pvalues[rows] = found.pvalues(estimates[rows])
        pvalues[self._is_unknown(level, quantities.rows)] = np.nan
        return pvalues

    def bend_margins(self, level: int, points: Quantities, confidence: float) -> Array:
        """As ``margins``, for the curve's value at each threshold.

        That point moves with t. So ``points`` is the curve at all of ``places``, and
        each fit contributes its range at its own thresholds.
        """
        layout, solution = self.result.layout, self.result.solution
        curve = points.rows[:, : layout.n_coef] @ solution.coef[level]
        curve += layout.shape.offset(
            self.places, solution.thresholds[level], layout.origin
        )
        posts = np.cumsum([0, *map(len, self.lattice)])
        margins = np.empty((layout.n_thresholds, 2))
        for index in range(layout.n_thresholds):
            window, rows = self._window_around(index), slice(*posts[index : index + 2])
            own, moves = self._windows[window], self._moves(window)
            rises = curve[rows] - curve[rows.start]
            found = own.conditional(moves, level, points.part(rows))
            lower, upper = found.ranges(np.full(rises.size, 1 - confidence))
            position = index - own.table.near.start
            chosen = moves.choices[:, position] - own.table.firsts[position]
            at = np.arange(chosen.size), chosen
            margins[index, 0] = (lower + rises)[at].min(initial=0.0)
            margins[index, 1] = (upper + rises)[at].max(initial=0.0)
        margins[self._is_unknown(level, points.rows[posts[:-1]])] = np.nan
        return margins

    def joint(self, level: int, rows: Array) -> tuple[Array, ...]:
        """Return D(t), c(t) - C u less the estimate, and V - C C' as a matrix."""
        parts = [window.joint(level, rows) for window in self._windows]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def focused(self, quantities: Quantities) -> "Envelope":
        """Return the envelope with its search over thresholds aimed at these."""
        found = replace(self, probes=[quantities])
        vars(found)["_windows"] = self._windows
        return found

    def closer(self, confidence: float) -> "Envelope":
        """Return a fine envelope, over as much of this one as a confidence admits."""
        if confidence not in self._closer:
            result, limits = self.result, self.limits
            estimate = sandwich_with_split_ties(result)[0]
            critical = estimate.quantile(confidence, limits.dof) ** 2
            pieces = []
            for index, candidates in enumerate(self.lattice):
                places, statistics = self.profile(index)
                pieces.append(around(candidates, places[statistics <= critical]))
            thresholds = result.solution.thresholds[self.level]
            self._closer[confidence] = replace(
                self,
                lattice=within(result.rows(), pieces, thresholds),
                limits=limits._replace(least=confidence, most=confidence),
                probes=self.probes or [parameters(result.layout, thresholds)],
            )
        return self._closer[confidence]


def envelope_over(
    result: Result,
    level: int,
    tabulate: Callable[[list[Array]], MoveTable],
    feasible: FeasibleSet,
    pieces: list[Array],
    limits: Limits,
) -> Envelope | None:
    """Return the envelope within the thresholds' sets, if any fit there is identified.

    If ``limits.most`` is 1, the fits are instead a coarse few beyond those sets.
    """
    thresholds = result.solution.thresholds[level]
    if limits.most == 1:
        lattice = beyond(feasible, pieces, thresholds)
        return Envelope(result, level, tabulate, lattice, limits)
    lattice = within(feasible.samples[0], pieces, thresholds)
    found = Envelope(result, level, tabulate, lattice, limits)
    return found if found.is_identified else None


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
    tabulate = partial(
        MoveTable,
        fit_of_level(working(result), level),
        variances,
        estimated=result.layout.estimated,
    )
    scale = min(sets[k].scale for k in result.layout.estimated)
    limits = Limits(scale, estimate.step_dof[level].min(), least, most)
    feasible = FeasibleSet(region, problem.shape, problem.sample)
    return envelope_over(result, level, tabulate, feasible, pieces, limits)


AnyEnvelope = Envelope | JumpEnvelope


class ThresholdUncertainty(NamedTuple):
    """The thresholds' confidence sets, and the envelope of the fits within them.

    These come from one model, or from all the groups that share the thresholds.
    """

    pieces: Callable[[int, int, float], Array]  # by level, threshold and confidence
    envelope: Callable[[int, float, float], AnyEnvelope | None]  # as `envelope`

    def hull(self, level: int, index: int, confidence: float) -> Array:
        return self.pieces(level, index, confidence)[[0, -1], [0, 1]]

    def focused(self, quantities: Quantities) -> "ThresholdUncertainty":
        """Return this with each envelope's search over thresholds aimed at these."""

        @cache
        def aimed(level: int, least: float, most: float) -> AnyEnvelope | None:
            found = self.envelope(level, least, most)
            return found and found.focused(quantities)

        return self._replace(envelope=aimed)


def threshold_uncertainty(result: Result) -> ThresholdUncertainty:
    of_result = jump_envelope if result.layout.searched_jumps else envelope
    return ThresholdUncertainty(
        lambda *which: confidence_set(result, *which).pieces, partial(of_result, result)
    )
