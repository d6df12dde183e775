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
envelope of these ranges over a lattice of thresholds within their confidence sets.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.profile.confidence_sets import confidence_set
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.sandwich import even_handed
from ctexpectile._result import Result, bundle_of, once
from ctexpectile._solver.sample import Sample, distinct
from ctexpectile._typing import Array

_N_PLACES = 24
_N_PLACES_AMONG_MANY = 16
_N_PROBES = 80
_MAX_ROUNDS = 6
_BATCH_NUMBERS = 200_000


class Quantities(NamedTuple):
    """Linear quantities of one level's curve."""

    rows: Array  # (n, n_coordinates): their derivatives at the best fit
    x: Array | None = None  # where on the curve they are, if they are points on it

    def part(self, rows: slice) -> "Quantities":
        return Quantities(self.rows[rows], None if self.x is None else self.x[rows])


class Envelope:
    """One bundle's fits at other thresholds, for confidences within a range."""

    def __init__(self, result: Result, level: int, least: float, most: float) -> None:
        self._bundle = bundle = bundle_of(result, level)
        self._layout = result.layout
        self._sandwich, self._spreads = even_handed(result)
        sample, thresholds = bundle.problem.sample, bundle.fit.thresholds
        self._region = result.region.opened(True, True)
        sets = [confidence_set(result, level, k, most) for k in range(thresholds.size)]
        self._least_scale = min(found.scale for found in sets)
        self._dof = self._sandwich.step_dof[level].min()
        n_places = _N_PLACES if thresholds.size <= 2 else _N_PLACES_AMONG_MANY
        ends = (self._region.low, self._region.high)
        self._table = MoveTable(
            bundle,
            self._spreads,
            [
                _places(sample, found.pieces.clip(*ends), threshold, n_places)
                for found, threshold in zip(sets, thresholds, strict=True)
            ],
        )
        self._moves = self._search(least, most)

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

    def _used(self, moves: Moves, confidence: Array) -> Array:
        """Return D(t) / q_t^2, for each move and confidence."""
        scale = np.maximum(moves.scale, self._least_scale)
        statistic = np.maximum(moves.excess, 0.0) / np.maximum(scale, 1e-300)
        return statistic[:, None] / self._sandwich.quantile(confidence, self._dof) ** 2

    def _ranges(
        self, moves: Moves, level: int, quantities: Quantities, confidence: Array
    ) -> tuple[Array, Array]:
        """Return the least and greatest c less the estimate, by move and quantity."""
        member = level - self._bundle.levels[0]
        sums, moved = self._table.sums[member], moves.levels[member]
        design = quantities.rows[:, : self._layout.n_coef].T
        fixed, moving = self._table.variables(design, quantities.x)
        fixed = sums.root @ fixed
        moving = (moving - sums.loadings.T @ fixed)[moves.columns]
        influence = moved.inverse @ moving
        variance = ((self._table.fixed_meat(member) @ fixed) * fixed).sum(axis=0)
        cross = 2 * moved.cross_meat.swapaxes(1, 2) @ fixed
        variance = variance + ((moved.meat @ influence + cross) * influence).sum(axis=1)
        with_pull = (
            moved.fixed_with_pull.swapaxes(1, 2) @ fixed
            + moved.moving_with_pull.swapaxes(1, 2) @ influence
        )
        centre = (moved.shift[:, None] @ moving - moves.pull[:, None] @ with_pull)[:, 0]
        variance = np.maximum(variance - (with_pull**2).sum(axis=1), 0.0)
        left = 1 - self._used(moves, confidence)
        dof = self._spreads[level].dof(quantities.rows)
        quantile = self._sandwich.quantile(confidence, dof)
        margin = quantile * np.sqrt(variance * np.maximum(left, 0.0))
        margin[left < 0] = -np.inf
        return centre - margin, centre + margin

    def _search(self, least: float, most: float) -> Moves:
        """Return the moves that the envelope needs.

        One threshold needs them all. With more, it tries every pair of places for
        neighbouring thresholds. It keeps the moves at which some parameter, or the
        curve somewhere, is most extreme, and tries further ones near those.
        """
        table = self._table
        options = np.split(np.arange(table.places.size), table.firsts[1:])
        if len(options) == 1:
            return self._admitted(options[0][:, None], most)
        best = table.firsts.tolist()
        fresh = {
            (*best[:k], *pair, *best[k + 2 :])
            for k in range(len(options) - 1)
            for pair in product(options[k].tolist(), options[k + 1].tolist())
        }
        kept: set[tuple[int, ...]] = set()
        seen = set(fresh)
        for _ in range(_MAX_ROUNDS):
            moves = self._admitted(np.array(sorted(fresh | kept)), most)
            if not moves.excess.size:
                break
            moves = moves[self._extremes(moves, least, most)]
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
        earliest = self._region.after(self._bundle.problem.sample, places)
        ordered = (earliest[choices[:, :-1]] <= places[choices[:, 1:]]).all(axis=1)
        is_best = (choices == self._table.firsts).all(axis=1)
        moves = self._table.moves(choices[ordered | is_best])
        return moves[self._used(moves, np.array([confidence]))[:, 0] <= 1]

    def _extremes(self, moves: Moves, least: float, most: float) -> Array:
        """Return the positions of the moves that bound some probe."""
        layout, (levels, problem, fit) = self._layout, self._bundle
        low, high = problem.sample.x[[0, -1]]
        x = np.union1d(np.linspace(low, high, _N_PROBES), self._table.places[::2])
        z = np.zeros((layout.centring.kept.size, x.size))
        curve = problem.shape.design(
            x, z, fit.thresholds, layout.origin, fit.thresholds
        )
        probes = [
            Quantities(curve.T, x),
            Quantities(layout.coefficient_rows(fit.thresholds)),
        ]
        winners = [np.array([moves.excess.argmin()])]
        for level, quantities, confidence in product(levels, probes, {least, most}):
            confidences = np.full(len(quantities.rows), confidence)
            lower, upper = self._ranges(moves, level, quantities, confidences)
            winners += [lower.argmin(axis=0), upper.argmax(axis=0)]
        return np.unique(np.concatenate(winners))


@once
def envelope(result: Result, level: int, least: float, most: float) -> Envelope | None:
    """Return a level's envelope, or ``None`` where only Wald's interval has meaning."""
    levels, problem, fit = bundle_of(result, level)
    if level != levels[0]:
        return envelope(result, levels[0], least, most)
    if (
        not result.layout.n_steps
        or even_handed(result)[0].dof <= 0
        or problem.is_perfect(fit)
    ):
        return None
    found = Envelope(result, level, least, most)
    return found if found.is_identified else None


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
    kinks = distinct(sample.between(pieces[0, 0], pieces[-1, 1]))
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
