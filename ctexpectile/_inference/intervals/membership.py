"""The confidence levels at which each candidate lies in the thresholds' sets.

A table's D(t) is that of a quadratic approximation to the loss, which can be poor far
from the estimate in a tail or under a link. So a candidate counts only while each of
its thresholds lies in its confidence set, which follows the true loss.

A position *exits* the set at the alpha at which its excess loss is q^2 times the set's
scale. The 95% set tells on which side of 0.05 that is. Anything more costs a fit, so it
is learnt only when an interval or a p-value depends on it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from ctexpectile._inference.intervals.table import FitTable
from ctexpectile._inference.sets.confidence_sets import ConfidenceSet
from ctexpectile._typing import Array

# The confidence level of the sets that a table is built on. Any would do, and this one
# costs a default summary nothing.
USUAL_CONFIDENCE = 0.95
# The least and greatest alpha at which a position inside such a set can exit it.
_INSIDE = np.array([1 - USUAL_CONFIDENCE, 1.0])
# The same for one outside. Below the first, every candidate counts. A smaller one would
# spend fits on p-values that all print alike.
_OUTSIDE = np.array([1e-10, (1 - USUAL_CONFIDENCE) * (1 - 1e-6)])


@dataclass(frozen=True)
class TrueLoss:
    """The thresholds' usual confidence sets, and the loss behind them."""

    sets: list[ConfidenceSet]  # one for each threshold, at `USUAL_CONFIDENCE`
    excess: Callable[[Array], float]  # the loss at any thresholds, less the best fit's
    # A set goes on past an end of this range only if it reaches that end.
    search_range: tuple[float, float]


class Membership:
    """The alpha at which each row of a table exits the thresholds' sets.

    ``earliest`` and ``latest`` are the bounds on it that the 95% sets give.
    """

    def __init__(self, table: FitTable, moved: list[int], loss: TrueLoss) -> None:
        self._table = table
        self._moved = moved
        self._loss = loss
        self._exits: dict[tuple[int, float], float] = {}
        is_inside = [loss.sets[k].contains(table.thresholds[:, k]) for k in moved]
        self.earliest, self.latest = np.where(
            np.all(is_inside, axis=0), _INSIDE[:, None], _OUTSIDE[:, None]
        )
        self.earliest[0] = self.latest[0] = 1.0  # The first row is the best fit.

    def lowered(self, exits: Array, rows: Array) -> Array:
        """Return upper bounds on the exits, which are now exact at some rows."""
        exits = exits.copy()
        for index in self._moved:
            positions = self._table.thresholds[:, index]
            for position in set(positions[rows].tolist()) - {positions[0]}:
                alike = positions == position
                exits[alike] = exits[alike].clip(max=self._exit(index, position))
        return exits

    def _exit(self, index: int, position: float) -> float:
        """Return the alpha at which one position exits its threshold's set.

        The other thresholds are those of the table's best row with that position.
        """
        if (index, position) not in self._exits:
            thresholds, own_set = self._table.thresholds, self._loss.sets[index]
            alike = np.flatnonzero(thresholds[:, index] == position)
            best = thresholds[alike[self._table.statistics[alike].argmin()]]
            statistic = max(self._loss.excess(best), 0.0) / max(own_set.scale, 1e-280)
            alpha = 2 * stdtr(min(own_set.dof, 1e15), -np.sqrt(statistic))
            end = float(np.clip(position, *self._loss.search_range))
            if end != position and end in thresholds[:, index]:
                alpha = min(alpha, self._exit(index, end))
            limits = _INSIDE if own_set.contains(best[[index]])[0] else _OUTSIDE
            self._exits[index, position] = float(np.clip(alpha, *limits))
        return self._exits[index, position]
