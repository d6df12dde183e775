"""Filling the table of fits for a curve that bends.

One bend is tried at every position of its lattice, and two at every pair. For more, the
full lattice is too large, and a local search finds the fits that decide some interval.

Given the steps of the Jacobian, each segment is a line of its own. So among many bends,
a quantity depends on few. Each *window* of neighbours then has a table in which only
they move. The other bends vary through their steps, as they do in Wald's interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product

import numpy as np

from ctexpectile._inference.covariance.sandwich import sandwich_with_split_ties
from ctexpectile._inference.intervals import quantities
from ctexpectile._inference.intervals.lattice import Lattice, lattice
from ctexpectile._inference.intervals.membership import (
    USUAL_CONFIDENCE,
    Membership,
    TrueLoss,
)
from ctexpectile._inference.intervals.reading import (
    BATCH_NUMBERS,
    ProfileIntervals,
    Window,
)
from ctexpectile._inference.intervals.refits import BendRefitter, Refits
from ctexpectile._inference.intervals.table import FitTable, Quantity, critical_values
from ctexpectile._inference.sets.confidence_sets import (
    confidence_sets,
    unconstrained_fit,
)
from ctexpectile._inference.working import working
from ctexpectile._result import Result, fit_of_level, once
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._typing import Array

# Up to so many estimated bends all move together. That follows a spurious one further
# than windows do, but the work grows with the fourth power of their number.
_MOST_TOGETHER = 5
# Past that, a window has so many. A slope change depends on three.
_WINDOW = 3
# Rounds of the search among three or more bends. Each takes time, and can only widen
# the intervals.
_MAX_ROUNDS = 6
# The search widens the band at so many values of x. More can find a narrow extreme
# between them, and make each round slower.
_N_PROBES = 20
# The search is for the 95% intervals. Were the loss quadratic, those at another
# confidence level would be decided further along the same rays from the estimate. So
# these multiples of each ray are added, for levels from 50% to 99.9%.
_RAY_LENGTHS = (0.35, 0.65, 0.85, 1.15, 1.3, 1.7)
# The meat of levels that share their bends covers at most about so many ramps. With
# more, the lattices are cut into parts, each of which takes a pass over the rows.
_MOST_RAMPS = 1200

Choice = tuple[int, ...]  # an index into each moving bend's lattice
Refit = Callable[[Array], Refits]  # as `BendRefitter.at`


@dataclass(frozen=True)
class SharedBends:
    """Curves that share their bends: one model's levels, or several groups."""

    curves: list[tuple[Result, int]]  # each a result and one of its levels
    feasible: FeasibleSet  # on the widest range
    loss: TrueLoss
    least_scale: float  # D(t) is the excess loss over this, or over a refit's own scale
    threshold_dof: float  # of q, unless a curve's sandwich has fewer
    refitter: Callable[[list[int], list[Array]], Refit]  # from bends and their lattices
    n_joint: int = 1  # the curves that have one joint meat


@once
def intervals_of_levels(result: Result, first: int) -> list[ProfileIntervals]:
    """Return the intervals of the levels that share the bends of level ``first``."""
    levels, problem, fit = unconstrained_fit(result, first)
    estimate, variances = sandwich_with_split_ties(result)
    estimated = result.layout.estimated_bends
    sets = confidence_sets(result, first, USUAL_CONFIDENCE)
    region = result.region.extended_to(fit.thresholds)
    linear = fit_of_level(working(result), first)
    bends = SharedBends(
        curves=[(result, level) for level in levels],
        feasible=FeasibleSet(region.widest(), problem.shape, problem.sample),
        loss=TrueLoss(
            sets,
            lambda thresholds: problem.solve(thresholds, fit).loss - fit.loss,
            (region.low, region.high),
        ),
        least_scale=min(sets[k].scale for k in estimated),
        threshold_dof=estimate.step_dof[first].min(),
        refitter=lambda *which: BendRefitter(linear, variances, estimated, *which).at,
        n_joint=len(levels),
    )
    return bend_intervals(bends)


def bend_intervals(bends: SharedBends) -> list[ProfileIntervals]:
    """Return each curve's intervals."""
    result, level = bends.curves[0]
    thresholds, feasible = result.solution.thresholds[level], bends.feasible
    estimated = result.layout.estimated_bends
    lattices = {
        k: lattice(
            feasible.samples[0].x,
            thresholds,
            k,
            bends.loss.sets[k].pieces.clip(feasible.region.low, feasible.region.high),
            feasible.feasible_range(thresholds.size, k),
            bends.loss.search_range,
        )
        for k in estimated
    }
    size = _WINDOW if len(estimated) > _MOST_TOGETHER else len(estimated)
    windows = []
    for start in range(len(estimated) - size + 1):
        moved = estimated[start : start + size]
        tabulator = _Tabulator(bends, moved, [lattices[k] for k in moved])
        choices, tables = tabulator.tabulate(tabulator.first_choices())
        if size > 2:
            extremes = tabulator.extremes(choices, tables)
            # All pairs of all windows would take too much room.
            if size < len(estimated):
                rows = _best_at_each_position(tables[0], moved)
                tables = [table[rows] for table in tables]
            tables = list(map(FitTable.joined, tables, extremes))
        membership = Membership(tables[0], moved, bends.loss)
        windows.append([Window(table, moved, membership) for table in tables])
    return [
        ProfileIntervals(*curve, [of_window[k] for of_window in windows])
        for k, curve in enumerate(bends.curves)
    ]


def _best_at_each_position(table: FitTable, moved: list[int]) -> Array:
    """Return the first row, and the one of least D(t) at each position of each bend."""
    order = table.statistics.argsort(kind="stable")
    firsts = [
        np.unique(table.thresholds[order, k], return_index=True)[1] for k in moved
    ]
    return np.union1d(0, order[np.concatenate(firsts)])


class _Tabulator:
    """Makes the tables in which some bends move on their lattices."""

    def __init__(
        self, bends: SharedBends, moved: list[int], lattices: list[Lattice]
    ) -> None:
        self._bends = bends
        self._moved = moved
        self._lattices = lattices
        self._dof = [
            min(bends.threshold_dof, max(sandwich_with_split_ties(result)[0].dof, 1))
            for result, _ in bends.curves
        ]
        self._part_size = max(_MOST_RAMPS // (bends.n_joint * len(moved)), 8)
        self._refitter = lru_cache(maxsize=1)(self._new_refitter)

    def _new_refitter(self, parts: Choice) -> Refit:
        """Return a refitter for each bend's estimate and one part of its lattice."""
        size = self._part_size
        candidates = [
            np.append(own.positions[0], own.positions[1:][part * size :][:size])
            for own, part in zip(self._lattices, parts, strict=True)
        ]
        return self._bends.refitter(self._moved, candidates)

    def _refits(self, choices: Array, step: int) -> Iterator[tuple[Array, Refits]]:
        """Yield batches of at most ``step`` choices, each with its fits."""
        parts = (choices - 1).clip(0) // self._part_size
        for part in sorted(set(map(tuple, parts.tolist()))):
            alike = choices[(parts == part).all(axis=1)]
            for batch in np.array_split(alike, -(-len(alike) // step)):
                within = (batch - np.multiply(part, self._part_size)).clip(0)
                yield batch, self._refitter(part)(within)

    def first_choices(self) -> set[Choice]:
        """Return every position of one bend, or pairs for each two neighbours.

        Pairs that reach outside the 95% sets take only some of the positions inside.
        """
        count = len(self._lattices)
        if count == 1:
            return {(k,) for k in range(self._lattices[0].positions.size)}
        dense = [np.flatnonzero(each.is_inside).tolist() for each in self._lattices]
        sparse = [each.sparse.tolist() for each in self._lattices]
        return {
            (0,) * k + pair + (0,) * (count - k - 2)
            for options in (dense, sparse)
            for k, neighbours in enumerate(pairwise(options))
            for pair in product(*neighbours)
        }

    def tabulate(self, tried: set[Choice]) -> tuple[list[Choice], list[FitTable]]:
        """Return the choices that are feasible and identified, and each curve's table.

        The best fit comes first, if it is among them.
        """
        bends, choices = self._bends, np.array(sorted(tried))
        result, level = bends.curves[0]
        thresholds = np.tile(result.solution.thresholds[level], (len(choices), 1))
        for k, own, chosen in zip(self._moved, self._lattices, choices.T, strict=True):
            thresholds[:, k] = own.positions[chosen]
        choices = choices[bends.feasible.are_apart(thresholds) | ~choices.any(axis=1)]
        n_variables = len(bends.curves) * (2 * len(self._moved) + 1)
        size = n_variables * max(n_variables, result.layout.n_coordinates)
        kept: list[Choice] = []
        batches = []
        for batch, refits in self._refits(choices, BATCH_NUMBERS // size + 8):
            thresholds, excess, scale, curves = refits
            is_identified = np.isfinite(excess)
            scale = np.maximum(scale, max(bends.least_scale, 1e-280))
            statistics = np.where(is_identified, excess, 0.0).clip(0.0) / scale
            tables = [
                FitTable(thresholds, statistics, dof, *curve)
                for dof, curve in zip(self._dof, curves, strict=True)
            ]
            kept += map(tuple, batch[is_identified].tolist())
            batches.append([table[is_identified] for table in tables])
        return kept, [FitTable.joined(*parts) for parts in zip(*batches, strict=True)]

    def extremes(self, choices: list[Choice], tables: list[FitTable]) -> list[FitTable]:
        """Return the fits that a local search finds, starting from these.

        Each round keeps the choices at which some probe's range is most extreme, and
        tries those that differ from them in one bend. It can miss a narrow extreme.
        """
        seen, leaders = set(choices), tables
        for n_rounds in range(1, 1 + _MAX_ROUNDS):
            rows = self._extreme_rows(leaders)
            choices = [choices[row] for row in rows]
            leaders = [table[rows] for table in leaders]
            fresh = self._nearby(choices) - seen
            seen |= fresh
            if not fresh or n_rounds == _MAX_ROUNDS:
                break
            more_choices, more = self.tabulate(fresh | {choices[0]})
            choices += more_choices
            leaders = list(map(FitTable.joined, leaders, more))
        on_rays = self.tabulate(self._on_rays(choices))[1]
        return list(map(FitTable.joined, leaders, on_rays))

    def _on_rays(self, choices: list[Choice]) -> set[Choice]:
        """Return the choices nearest to multiples of these, from the estimate."""
        nearest = []
        for own, chosen in zip(self._lattices, np.transpose(choices), strict=True):
            distances = own.positions - own.positions[0]
            targets = np.outer(_RAY_LENGTHS, distances[chosen]).reshape(-1, 1)
            nearest.append(abs(targets - distances).argmin(axis=1).tolist())
        return set(zip(*nearest, strict=True))

    def _nearby(self, choices: list[Choice]) -> set[Choice]:
        """Return the choices that differ from one of these in one bend."""
        inside = [np.flatnonzero(each.is_inside).tolist() for each in self._lattices]
        return {
            (*choice[:k], option, *choice[k + 1 :])
            for choice in choices
            for k, options in enumerate(inside)
            for option in options
        }

    def _extreme_rows(self, tables: list[FitTable]) -> Array:
        """Return the first row, and those at which some probe's range is extreme."""
        sets, thresholds = self._bends.loss.sets, tables[0].thresholds
        is_inside = np.all([sets[k].contains(thresholds[:, k]) for k in self._moved], 0)
        alpha = 1 - USUAL_CONFIDENCE
        critical = critical_values(alpha, min(self._dof))
        rows = np.flatnonzero(is_inside & (tables[0].statistics <= critical**2))
        extremes = [
            [0],
            thresholds[rows].argmin(axis=0),
            thresholds[rows].argmax(axis=0),
        ]
        for (result, level), table in zip(self._bends.curves, tables, strict=True):
            intervals, admitted = ProfileIntervals(result, level, []), table[rows]
            for probe in self._probes(result, thresholds[0]):
                lower, upper = intervals.given(admitted, probe).ranges(alpha)
                extremes += [lower.argmin(axis=0), upper.argmax(axis=0)]
        return np.asarray(rows[np.unique(np.concatenate(extremes))])

    def _probes(self, result: Result, thresholds: Array) -> list[Quantity]:
        """Return what the search widens: the parameters, and the nearby band."""
        layout = result.layout
        posts = np.insert(result.rows().x[[0, -1]], 1, thresholds)
        stretch = np.linspace(
            posts[self._moved[0]], posts[self._moved[-1] + 2], _N_PROBES
        )
        inside = [each.positions[each.is_inside][::3] for each in self._lattices]
        return [
            quantities.heights(layout, np.concatenate([stretch, *inside])),
            quantities.parameters(layout),
            quantities.later_intercepts(layout),
        ]
