"""The table of pairs of thresholds, for a curve or ranges that are restricted.

That covers fixed and bounded slopes, a point on the curve, and a range for each
threshold.
"""

import numpy as np

from ctexpectile._model.matrix import Matrix
from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.hinges import Hinges, hinges_for
from ctexpectile._solver.problem import first_least
from ctexpectile._solver.profile_loss import WeightedRows
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.starts.pair_table import Choice, PairTable
from ctexpectile._typing import Array

# The cap on changes of the active set. A choice that needs more is only misjudged.
_MAX_ROUNDS = 12
# Keeps a segment without rows from making a whole stack singular. It lowers each gain
# by about this share.
_RIDGE = 1e-10


class ShapedTable(PairTable):
    """A ``PairTable`` that fits each choice's slopes by least squares within bounds.

    The hinges all point right, and one at the left edge stands for x itself. A
    segment's variable is the difference of the hinges at its two ends.
    """

    def __init__(
        self,
        terms: list[WeightedRows],
        shape: Shape,
        feasible: FeasibleSet,
        candidates: Array,
        n_thresholds: int,
    ) -> None:
        super().__init__(terms, shape, feasible, candidates)
        self._bounds = np.array(shape.segments(n_thresholds).bounds).T
        self._feasible = feasible
        if shape.known_inner_slopes(n_thresholds).any():  # `pairs` checks the rest.
            self._ordered = candidates[:, None] < candidates
            self._compatible = self._ordered | self._ordered.T

    def _model(self, sample: Sample, shape: Shape) -> tuple[Hinges, Matrix]:
        edges = shape.edges(sample.x)
        knots = np.concatenate([edges[:1], self.candidates, edges[1:]])
        constant = Shape("both", through=shape.through)
        design = constant.design(sample.x, sample.z, NO_THRESHOLDS, sample.origin)
        return hinges_for(shape, sample.x, knots, edges, "right"), design

    def pairs(self, others: Choice) -> Array:
        allowed = self._allowed(others)
        pairs = np.argwhere(self._ordered & allowed & allowed[:, None])
        choices = np.column_stack([pairs, np.tile(others, (len(pairs), 1))])
        choices = np.sort(choices).astype(np.intp)
        inside = self._feasible.contains(self.candidates[choices])
        total = np.full(self._ordered.shape, np.inf)
        total[tuple(pairs[inside].T)] = self._losses(choices[inside])
        return total

    def _losses(self, choices: Array) -> Array:
        posts = np.pad(choices + 1, ((0, 0), (1, 1)))
        posts[:, -1] = self.candidates.size + 1
        total = np.zeros(len(choices))
        for kernel, scores, loss, noise in self._terms:
            gram = kernel[posts[:, :, None], posts[:, None, :]]
            gram = np.diff(np.diff(gram, axis=1), axis=2)
            diagonal = np.einsum("mii->mi", gram)
            diagonal += _RIDGE * diagonal + noise[posts[:, :-1]] / 1000 + 1e-280
            total += loss - _greatest_gains(gram, -np.diff(scores[posts]), self._bounds)
        return total

    def greedy(self, n_thresholds: int) -> Choice | None:
        """Take the best pair, or else thresholds spread evenly over their ranges."""
        if n_thresholds == 2:
            losses = self.pairs(())
            best = divmod(first_least(losses), len(losses))
            return best if np.isfinite(losses.min()) else None
        first, last = self.candidates.searchsorted(
            self._feasible.region.ends(n_thresholds).T
        )
        shares = np.arange(1, n_thresholds + 1) / (n_thresholds + 1)
        choice = np.rint(first + shares * (last - first)).astype(np.intp)
        choice = choice.clip(0, self.candidates.size - 1)
        is_feasible = self._feasible.contains(self.candidates[choice])
        return tuple(choice.tolist()) if is_feasible else None


def _greatest_gains(grams: Array, scores: Array, bounds: Array) -> Array:
    """Maximise 2 c's - s'G s within the bounds, for a stack of problems at once.

    This is an active-set method. Each round adds the bounds that are violated, and
    drops those whose multipliers have the wrong sign. A problem that has not converged
    gives a feasible value.
    """
    low, high = bounds
    identity, fixed = np.eye(low.size), low == high
    sides = np.tile(-1 * fixed, (len(grams), 1))
    slopes = np.empty_like(scores)
    rest = np.arange(len(grams))
    for _ in range(_MAX_ROUNDS):
        gram, side = grams[rest], sides[rest]
        matrices = np.where(side[..., None] != 0, identity, gram)
        targets = np.select([side < 0, side > 0], [low, high], scores[rest])
        slopes[rest] = solved = np.linalg.solve(matrices, targets[..., None])[..., 0]
        multipliers = scores[rest] - (gram @ solved[..., None])[..., 0]
        left = (solved > high) * 1 - (solved < low)
        sides[rest] = np.where(
            side == 0, left, side * (fixed | (side * multipliers > 0))
        )
        rest = rest[(sides[rest] != side).any(axis=1)]
        if not rest.size:
            break
    slopes = slopes.clip(low, high)
    return np.asarray(
        (slopes * (2 * scores - (grams @ slopes[..., None])[..., 0])).sum(axis=1)
    )
