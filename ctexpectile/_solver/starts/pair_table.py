"""A table of the loss at every pair of candidate thresholds, at frozen IRLS weights."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ctexpectile._model.matrix import Matrix
from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.hinges import Hinges, ProjectedHinges, hinges_across
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.problem import first_least
from ctexpectile._solver.profile_loss import WeightedRows
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# A hinge that keeps less than this share of its squared norm, once others are projected
# out, is taken for their combination. Below that, rounding would pass for a gain.
_NEGLIGIBLE = 1e-11
# Up to so many thresholds, every pair is exchanged. With more, only neighbours are,
# since the number of pairs grows with the square.
_MOST_FOR_ALL_PAIRS = 6

Choice = tuple[int, ...]  # ascending indices into the list of candidates


class _Products(NamedTuple):
    """One term's inner products, with a model projected out of y and the hinges."""

    kernel: Array  # of the hinges with each other
    scores: Array  # of the hinges with y
    loss: float  # of y with itself
    noise: Array  # the rounding error in the kernel's diagonal


class PairTable:
    """Weighted least squares on hinges, reduced to their inner products.

    The IRLS weights are frozen, so a loss from the table is exact at the mean and a
    close guess elsewhere. Adding hinges with the kernel K and the scores s lowers the
    loss by s' inv(K) s. So after one pass over the rows, no query depends on their
    number.
    """

    def __init__(
        self,
        terms: list[WeightedRows],
        shape: Shape,
        feasible: FeasibleSet,
        candidates: Array,
    ) -> None:
        self.candidates = candidates
        self._cancelling = shape.is_ramp
        self._terms: list[_Products] = []
        modelled = None
        for sample, weights in terms:
            if sample is not modelled:  # The levels of one sample share these.
                hinges, design = self._model(sample, shape)
                modelled = sample
            span = Span(design, weights)
            rest = span.project_out(sample.y)
            kernel, whole = ProjectedHinges(hinges, span).kernel()
            scores = hinges.sums(weights * rest)[0]
            loss = float(weights @ rest**2)
            self._terms.append(_Products(kernel, scores, loss, _NEGLIGIBLE * whole))
        self._ordered = feasible.after(candidates)[:, None] <= candidates
        self._compatible = self._ordered | self._ordered.T

    def _model(self, sample: Sample, shape: Shape) -> tuple[Hinges, Matrix]:
        """Return the hinges, and the design to which they are added."""
        design = shape.design(sample.x, sample.z, NO_THRESHOLDS, sample.origin)
        return hinges_across(shape, sample.x, self.candidates), design

    def _given(self, others: Choice) -> Iterator[_Products]:
        """Project the chosen hinges out of each term's inner products."""
        for kernel, scores, loss, noise in self._terms:
            swept = others
            if self._cancelling and others:
                # Two flat ends admit only differences of hinges.
                first, swept = others[0], others[1:]
                kernel = (
                    kernel
                    - kernel[first]
                    - kernel[:, first, None]
                    + kernel[first, first]
                )
                scores, noise = scores - scores[first], noise + noise[first]
            # Cholesky's factor, one row at a time. A dependent hinge leaves a row of 0.
            factor = np.zeros((len(swept), len(kernel)))
            for row, k in zip(factor, swept, strict=True):
                rest = kernel[k] - factor[:, k] @ factor
                if rest[k] > noise[k]:
                    row[:] = rest / np.sqrt(rest[k])
                    loss -= scores[k] ** 2 / rest[k]
                    scores = scores - scores[k] / rest[k] * rest
            if swept:
                kernel = kernel - factor.T @ factor
            yield _Products(kernel, scores, loss, noise)

    def _allowed(self, others: Choice) -> Array:
        return np.asarray(self._compatible[list(others)].all(axis=0))

    def singles(self, others: Choice) -> Array:
        """Return the loss with each candidate added to the others."""
        total = np.zeros(self.candidates.size)
        for kernel, scores, loss, noise in self._given(others):
            norms = kernel.diagonal()
            total += loss - scores**2 / np.where(norms > noise, norms, np.inf)
        return np.where(self._allowed(others), total, np.inf)

    def pairs(self, others: Choice) -> Array:
        """Return the loss with each ascending pair added, infinite if not allowed."""
        allowed = self._allowed(others)
        total = np.where(self._ordered & allowed & allowed[:, None], 0.0, np.inf)
        for kernel, scores, loss, noise in self._given(others):
            norms = kernel.diagonal()
            if self._cancelling and not others:
                numerators = scores - scores[:, None]
                remaining = norms + norms[:, None] - 2 * kernel
            else:
                inverse = 1 / np.where(norms > noise, norms, np.inf)
                total -= (scores**2 * inverse)[:, None]
                slopes = kernel * inverse[:, None]
                numerators = scores - slopes * scores[:, None]
                remaining = norms - slopes * kernel
            remaining[remaining <= noise] = np.inf
            total += loss - numerators**2 / remaining
        return total

    def greedy(self, n_thresholds: int) -> Choice | None:
        """Choose the best pair of thresholds, and then add the best one at a time.

        Return ``None`` if there is no room for them all.
        """
        losses = self.pairs(())
        choice = _with_pair((), losses, first_least(losses))
        while len(choice) < n_thresholds and np.isfinite(losses.min()):
            losses = self.singles(choice)
            choice = tuple(sorted((*choice, first_least(losses))))
        return choice if np.isfinite(losses.min()) else None

    def exchange(self, choice: Choice) -> Choice:
        """Remove and reinsert pairs of thresholds for as long as the loss falls."""
        seen, improved = {choice}, True
        while improved:
            improved = False
            for others in _without_a_pair(choice):
                losses = self.pairs(others)
                better = _with_pair(others, losses, first_least(losses))
                if better not in seen and np.isfinite(losses.min()):
                    seen.add(better)
                    choice, improved = better, len(choice) > 2
                    break
        return choice

    def local_minima(self, choice: Choice, ceiling: float, most: int) -> list[Array]:
        """Return the best local minima below ``ceiling`` that move two thresholds."""
        minima: dict[Choice, float] = {}
        for others in _without_a_pair(choice):
            losses = self.pairs(others)
            padded = np.pad(losses, 1, constant_values=np.inf)
            rows = np.minimum(np.minimum(padded[:-2], padded[2:]), padded[1:-1])
            nearby = np.minimum(np.minimum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])
            flat_indices = np.flatnonzero((losses <= nearby) & (losses < ceiling))
            for flat_index in flat_indices[
                losses.flat[flat_indices].argsort(kind="stable")[:most]
            ]:
                minima[_with_pair(others, losses, flat_index)] = losses.flat[flat_index]
        ranked = sorted(minima, key=minima.__getitem__)[:most]
        return [self.candidates[list(each)] for each in ranked]


def _without_a_pair(choice: Choice) -> list[Choice]:
    return [
        choice[:i] + choice[i + 1 : j] + choice[j + 1 :]
        for i, j in combinations(range(len(choice)), 2)
        if j == i + 1 or len(choice) <= _MOST_FOR_ALL_PAIRS
    ]


def _with_pair(others: Choice, losses: Array, flat_index: int) -> Choice:
    return tuple(sorted((*others, *divmod(int(flat_index), len(losses)))))
