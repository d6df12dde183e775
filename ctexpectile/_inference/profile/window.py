"""The fits of ``envelope.py``, with a few neighbouring thresholds on a lattice."""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.profile.conditional import (
    BoundedSlopes,
    ConditionalEstimates,
)
from ctexpectile._inference.profile.moves import Moves, MoveTable
from ctexpectile._inference.profile.quantities import Quantities, bounded_slopes
from ctexpectile._inference.sandwich import sandwich_with_split_ties
from ctexpectile._result import Result, fit_of_level
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._typing import Array

# Rounds of the search over several thresholds. Each takes time, and can only widen the
# intervals that it probes.
_MAX_ROUNDS = 6
# The size of one batch's meats. Larger ones take more memory, and fewer NumPy calls.
_BATCH_NUMBERS = 2_000_000


class Limits(NamedTuple):
    """What decides which thresholds are admitted."""

    scale: float  # the least scale of D(t)
    dof: float  # of q_t
    least: float  # the lowest confidence that will be asked for
    most: float  # and the highest


class _Parts(NamedTuple):
    """Some quantities' centres and loadings, at each choice of thresholds."""

    centre: Array  # c(t) - C u, less the estimate
    static: Array  # their loadings on the static variables
    influence: Array  # those on the moving ones, times the inverse Hessian
    with_score: Array  # C


class Window:
    """The fits that one ``MoveTable`` gives, for levels that share their thresholds."""

    def __init__(
        self, result: Result, level: int, table: MoveTable, limits: Limits
    ) -> None:
        self.table = table
        self._limits = limits
        self._shared_fit = levels, problem, _ = fit_of_level(result, level)
        self._layout = result.layout
        self._sandwich, self._score_variances = sandwich_with_split_ties(result)
        region = result.region.widest()
        self._feasible = FeasibleSet(region, problem.shape, problem.sample)
        self._bounded = {}
        if result.layout.segments.is_bounded:
            self._bounded = {k: bounded_slopes(result, k) for k in levels}

    @cached_property
    def first_moves(self) -> Moves:
        """The admitted fits among the first choices."""
        return self._admitted(self._first_choices())

    def profile(self, index: int) -> tuple[Array, Array]:
        """Return one threshold's admitted places, in order, and each one's least D."""
        moves = self.first_moves
        places, which = np.unique(
            self.table.thresholds(moves.choices)[:, index], return_inverse=True
        )
        least = np.full(places.size, np.inf)
        np.minimum.at(least, which, self._statistic(moves))
        return places, least

    def joint(self, level: int, rows: Array) -> tuple[Array, Array, Array]:
        """Return D(t), c(t) - C u less the estimate, and V - C C' as a matrix."""
        moves = self.first_moves
        parts = self._parts(moves, level, Quantities(rows))
        covariance = self._covariances(moves, level, parts, parts)
        return self._statistic(moves), parts.centre, covariance

    def _covariances(
        self, moves: Moves, level: int, first: _Parts, second: _Parts
    ) -> Array:
        """Return V - C C' between two sets of quantities, for each move."""
        member = level - self._shared_fit.levels[0]
        moved = moves.levels[member]
        with_static = self.table.static_meat(member) @ second.static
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
        scale = np.maximum(moves.scale, self._limits.scale)
        excess = np.where(np.isfinite(moves.excess), moves.excess.clip(0.0), np.nan)
        return np.nan_to_num(excess / np.maximum(scale, 1e-280), nan=np.inf)

    def _parts(self, moves: Moves, level: int, quantities: Quantities) -> _Parts:
        """Express the quantities in each fit's variables, and find c(t) - C u and C."""
        member = level - self._shared_fit.levels[0]
        sums = self.table.sums[member]
        moved = moves.levels[member]
        design = quantities.rows[:, : self._layout.n_coef].T
        static, moving = self.table.variables(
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

    def conditional(
        self, moves: Moves, level: int, quantities: Quantities
    ) -> ConditionalEstimates:
        """Return the quantities' estimates and variances at each move."""
        member = level - self._shared_fit.levels[0]
        moved = moves.levels[member]
        centre, static, influence, with_score = parts = self._parts(
            moves, level, quantities
        )
        variance = ((self.table.static_meat(member) @ static) * static).sum(axis=0)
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
            min(self._limits.dof, self._sandwich.dof),
            centre,
            variance,
            np.minimum(dof, self._sandwich.dof),
            bounded,
        )

    @property
    def _options(self) -> list[Array]:
        """The positions of each threshold's candidates in the table's places."""
        return np.split(np.arange(self.table.places.size), self.table.firsts[1:])

    def _first_choices(self) -> set[tuple[int, ...]]:
        """Return every place for one threshold, or every pair for neighbours."""
        options = self._options
        best = self.table.firsts.tolist()
        if len(options) == 1:
            return {(option,) for option in options[0].tolist()}
        return {
            (*best[:k], *pair, *best[k + 2 :])
            for k in range(len(options) - 1)
            for pair in product(options[k].tolist(), options[k + 1].tolist())
        }

    def search(self, probes: list[Quantities]) -> Moves:
        """Return the choices of thresholds over which the envelope is taken.

        For several thresholds, the full lattice is too large. So the search starts from
        all pairs of candidates for neighbouring thresholds, with the others at their
        estimates. Each round keeps the choices at which some probe's range is most
        extreme, and tries those that differ from them in one threshold. This is a local
        search, and can miss a narrow extreme.
        """
        options = self._options
        moves = self.first_moves
        kept: set[tuple[int, ...]] = set()
        seen = fresh = self._first_choices()
        for n_rounds in range(_MAX_ROUNDS):
            if n_rounds:
                moves = self._admitted(fresh | kept)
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

    def _admitted(self, tried: set[tuple[int, ...]]) -> Moves:
        """Return the fits whose thresholds are feasible and have D(t) <= q_t^2."""
        choices = np.array(sorted(tried))
        ordered = self._feasible.are_apart(self.table.thresholds(choices))
        is_best = (choices == self.table.firsts).all(axis=1)
        choices = choices[ordered | is_best]
        critical = self._sandwich.quantile(self._limits.most, self._limits.dof) ** 2
        n_variables = len(self._shared_fit.levels) * (2 * choices.shape[1] + 1)
        step = _BATCH_NUMBERS // n_variables**2 + 1
        admitted = []
        for start in range(0, max(len(choices), 1), step):
            moves = self.table.moves(choices[start : start + step])
            statistic = self._statistic(moves)
            admitted.append(moves[np.isfinite(statistic) & (statistic <= critical)])
        return Moves.joined(admitted)

    def _extremes(self, moves: Moves, probes: list[Quantities]) -> Array:
        """Return the positions of the moves that bound some probe, or threshold."""
        places = self.table.places[moves.choices]
        winners = [
            np.array([moves.excess.argmin()]),
            places.argmin(0),
            places.argmax(0),
        ]
        for level, quantities in product(self._shared_fit.levels, probes):
            found = self.conditional(moves, level, quantities)
            for confidence in {self._limits.least, self._limits.most}:
                lower, upper = found.ranges(np.full(found.dof.size, 1 - confidence))
                winners += [lower.argmin(axis=0), upper.argmax(axis=0)]
        return np.unique(np.concatenate(winners))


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
