"""Intervals and p-values for any quantity, read from one curve's table of fits.

The formula is in ``table.py``. This module supplies the rest of what it needs: the rows
of the table that count at a confidence level, the degrees of freedom of q_c, and any
bounds on the slopes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ctexpectile._inference.covariance.sandwich import (
    sandwich,
    sandwich_with_split_ties,
)
from ctexpectile._inference.intervals.membership import Membership
from ctexpectile._inference.intervals.quantities import (
    best_fit,
    derivatives,
    estimates_of,
    parameters,
)
from ctexpectile._inference.intervals.table import (
    ConditionalEstimates,
    Covariance,
    FitTable,
    Quantity,
    SlopeBounds,
    critical_values,
)
from ctexpectile._model.shape import OPEN
from ctexpectile._result import Result
from ctexpectile._typing import Array

# Takes a table's thresholds, and returns the degrees of freedom of a quantity's values.
DofAt = Callable[[Array], Array]

# The size of one batch's arrays. Larger ones take more memory, and fewer NumPy calls.
BATCH_NUMBERS = 400_000


@dataclass(frozen=True, eq=False)
class Window:
    """A table of fits in which some neighbouring thresholds move; mostly all do."""

    table: FitTable
    moved: list[int]  # the indices of those thresholds
    membership: Membership | None = None  # unless D(t) alone says which rows count
    _within: dict[float, FitTable] = field(default_factory=dict, init=False)

    def within(self, confidence: float) -> FitTable:
        """Return the fits whose thresholds are admitted at a confidence level."""
        if confidence not in self._within:
            table, alpha = self.table, 1 - confidence
            critical = critical_values(alpha, table.threshold_dof)
            rows = np.flatnonzero(table.statistics <= critical**2)
            if (membership := self.membership) is not None:
                rows = rows[membership.latest[rows] >= alpha]
                in_doubt = rows[membership.earliest[rows] < alpha]
                exits = membership.lowered(membership.latest, in_doubt)
                rows = rows[exits[rows] >= alpha]
            self._within[confidence] = table[rows]
        return self._within[confidence]

    def pvalues(self, conditional: ConditionalEstimates, estimates: Array) -> Array:
        """Return the greatest alpha at which ``within`` gives an interval that holds 0.

        It costs a fit to learn when a candidate leaves the thresholds' sets. So each is
        taken to stay as long as it may, and only those that then decide are checked.
        """
        if (membership := self.membership) is None:
            return conditional.pvalues(estimates, np.ones(len(conditional.centres)))[0]
        pvalues, exits = np.empty(estimates.size), membership.latest
        unsettled = np.arange(estimates.size)
        while unsettled.size:
            part = conditional.columns(unsettled)
            pvalues[unsettled], rows = part.pvalues(estimates[unsettled], exits)
            alphas = np.minimum(pvalues[unsettled], exits[rows])
            exits = membership.lowered(exits, rows[membership.earliest[rows] < alphas])
            unsettled = unsettled[exits[rows] < alphas]
        return pvalues


@dataclass(frozen=True, eq=False)
class ProfileIntervals:
    """The intervals of one curve: that of a result at one expectile level.

    Among many thresholds, a quantity depends on few. So there is a table for each
    window of neighbours, and each quantity is read from the one that suits it.
    """

    result: Result
    level: int
    windows: list[Window]

    def margins(
        self,
        quantity: Quantity,
        confidence: float | Array,
        *,
        dof_at: DofAt | None = None,
        widest: float | None = None,
    ) -> Array:
        """Return each interval's ends less the estimate, of shape (n, 2).

        ``confidence`` may differ between the n values. The thresholds then come from
        their sets at the ``widest`` confidence level. ``dof_at`` replaces ``dof``.
        """
        dof_at = dof_at or self._dof_of(quantity)
        columns, margins = [], []
        for window, own in self._by_window(quantity):
            table = window.within(widest or float(np.max(confidence)))
            conditional = self.given(table, quantity, dof_at)
            alphas = np.broadcast_to(1 - confidence, conditional.centres.shape[1])
            columns.append(np.arange(alphas.size)[own])
            margins.append(conditional.columns(own).margins(alphas[own]))
        return np.concatenate(margins)[np.concatenate(columns).argsort()]

    def pvalues(self, quantity: Quantity, estimates: Array) -> Array:
        """Return the greatest alpha at which each interval holds 0.

        ``estimates`` are the values as they are reported, and as the margins surround.
        """
        dof_at = self._dof_of(quantity)
        pvalues = np.empty(estimates.size)
        for window, own in self._by_window(quantity):
            conditional = self.given(window.table, quantity, dof_at)
            columns = np.arange(estimates.size)[own]
            # Each value is tried at about ten alphas at once.
            size = 10 * len(conditional.centres) * columns.size
            n_batches = min(1 + size // BATCH_NUMBERS, columns.size)
            for batch in np.array_split(columns, n_batches):
                part = conditional.columns(batch)
                pvalues[batch] = window.pvalues(part, estimates[batch])
        return pvalues

    def given(
        self, table: FitTable, quantity: Quantity, dof_at: DofAt | None = None
    ) -> ConditionalEstimates:
        """Return a quantity's estimates and variances at each row of a table."""
        estimates = estimates_of(quantity, self.result, self.level)
        dof = (dof_at or self._dof_of(quantity))(table.thresholds)
        return table.given_thresholds(quantity, estimates, dof, self.bounds)

    def dof(self, rows: Array, checked: Array | None = None) -> Array:
        """Return the degrees of freedom of q_c, from a quantity's derivatives.

        They are NaN where it has no variance. That is asked of ``checked``, if given.
        """
        estimate, variances = sandwich_with_split_ties(self.result)
        variance = variances[self.level]
        is_unknown = variance.is_unknown(rows if checked is None else checked)
        return np.where(is_unknown, np.nan, variance.dof(rows).clip(max=estimate.dof))

    def _dof_of(self, quantity: Quantity) -> DofAt:
        """Return a quantity's degrees of freedom, which serve at any thresholds."""
        dof = self.dof(derivatives(quantity, self.result, self.level))
        return lambda thresholds: dof

    @cached_property
    def bounds(self) -> SlopeBounds | None:
        """The slopes that have bounds, if there are any."""
        layout, segments = self.result.layout, self.result.layout.segments
        bounded = [k for k in segments.free if segments.bounds[k] != OPEN]
        if not bounded:
            return None
        indices = [layout.indices.slopes[k] for k in bounded]
        slopes = parameters(layout, indices)
        limits = np.array(segments.bounds)[bounded].T
        room = limits - self.result.reported()[self.level, indices]
        return SlopeBounds(slopes, estimates_of(slopes, self.result, self.level), room)

    def among(self, is_kept: Callable[[Array], Array], confidence: float) -> Self:
        """Return the intervals at one confidence level, over only some thresholds."""
        tables = [window.within(confidence) for window in self.windows]
        windows = [
            Window(table[is_kept(table.thresholds)], window.moved)
            for table, window in zip(tables, self.windows, strict=True)
        ]
        return replace(self, windows=windows)

    def profile(self, index: int, confidence: float) -> tuple[Array, Array]:
        """Return one threshold's candidates in order, and the least D(t) at each.

        That is infinite for a candidate that the confidence level does not admit.
        """
        windows = [window for window in self.windows if index in window.moved]
        window = min(windows, key=lambda each: abs(np.median(each.moved) - index))
        positions = np.unique(window.table.thresholds[:, index])
        admitted = window.within(confidence)
        which = positions.searchsorted(admitted.thresholds[:, index])
        least = np.full(positions.size, np.inf)
        np.minimum.at(least, which, admitted.statistics)
        return positions, least

    def _by_window(self, quantity: Quantity) -> Iterator[tuple[Window, Array | slice]]:
        """Yield each window with the indices of the values that are read from it."""
        if len(self.windows) == 1:
            yield self.windows[0], slice(None)
            return
        # A value takes the window whose steps explain most of its variance.
        result, layout = self.result, self.result.layout
        estimate = sandwich_with_split_ties(result)[0]
        block = estimate.block(self.level)
        with_steps = estimate.bread[block, block][:, layout.n_coef :]
        variances = with_steps[layout.n_coef :].diagonal().clip(np.finfo(float).tiny)
        explained = (derivatives(quantity, result, self.level) @ with_steps) ** 2
        moved = [window.moved for window in self.windows]
        by_step = (explained / variances)[
            :, np.searchsorted(layout.estimated_bends, moved)
        ]
        # The middle step counts a little more, to break ties.
        best = (by_step.sum(axis=2) + by_step[..., len(moved[0]) // 2] / 10).argmax(
            axis=1
        )
        for k in np.unique(best).tolist():
            yield self.windows[k], np.flatnonzero(best == k)


class WaldIntervals(ProfileIntervals):
    """Wald's intervals, within any bounds on the slopes.

    Their table has one row, the best fit, and the thresholds vary through their steps.
    """

    def __init__(self, result: Result, level: int) -> None:
        estimate = sandwich(result)
        matrix = estimate.matrix[estimate.block(level), estimate.block(level)]
        errors = np.sqrt(matrix.diagonal().clip(0.0))
        inverse = 1 / np.where(errors > 0, errors, np.inf)
        thresholds, coordinates = best_fit(result, level)
        table = FitTable(
            thresholds=thresholds[None],
            statistics=np.zeros(1),
            threshold_dof=np.inf,
            coordinates=coordinates[None],
            common=Covariance(np.diag(errors), inverse[:, None] * matrix * inverse),
            own=Covariance(np.empty((1, 0, errors.size)), np.empty((0, 0))),
        )
        super().__init__(result, level, [Window(table, [])])

    def dof(self, rows: Array, checked: Array | None = None) -> Array:
        estimate = sandwich(self.result)
        rows = rows if checked is None else checked
        is_undefined = estimate.is_undefined(rows, estimate.block(self.level))
        return np.where(is_undefined, np.nan, min(estimate.dof, estimate.slow_dof))
