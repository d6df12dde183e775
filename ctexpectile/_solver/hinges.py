"""Inner products with the hinge at every knot, from one pass over sorted rows.

Knots cut x into cells. Take a cell from a to a + d, and let u = (x - a) / d. Moving the
knot across it changes a hinge by d times a ramp g:

    (a + d - x)+ = (a - x)+ + d g,    g = 1 before the cell, 1 - u in it, 0 after;
    (x - a)+ = (x - a - d)+ + d g,    g = 0 before the cell, u in it, 1 after.

So the inner product of any v with every hinge is a running sum of d <v, g>, and <v, g>
needs only each cell's sums of v and of v u. That is ``accumulate``. Squaring the same
identity gives the hinges' norms, which is ``squares``.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._model.matrix import Matrix, SplitMatrix
from ctexpectile._model.shape import Direction, Shape
from ctexpectile._solver.linalg import BLOCK_SIZE, Span, StackedSpan, weigh
from ctexpectile._typing import Array


class Squares(NamedTuple):
    """The weighted sums that give a hinge's squared norm anywhere between the knots.

    h is the hinge at a knot, and s its slope in the next cell. A distance e past that
    knot, the squared norm is hh + 2 e hs + e^2 ss.
    """

    h: Array
    s: Array
    hh: Array
    hs: Array
    ss: Array
    error: Array  # bounds each cell's sum of squared errors of interpolation
    size: Array  # of the terms in hh, which sets its rounding error


class Hinges:
    """The hinges at a set of knots, for x clipped to ``edges``.

    (x - t)+ and (t - x)+ differ by a straight line, so a model that holds the
    line can use either. Each knot takes the one that points to its nearer edge,
    and sums run inward over cell widths, so that an outlying x cancels nothing.
    Next to a fixed slope only one will do, and ``direction`` names it.

    Between neighbouring knots, the hinge is taken as the linear interpolation of
    theirs. That is exact in a gap: a cell with no x strictly inside.
    """

    def __init__(
        self,
        x: Array,
        knots: Array,
        edges: tuple[float, float],
        direction: Direction | None,
    ) -> None:
        self.knots = knots
        self.edges = edges
        posts = np.concatenate([[edges[0]], knots, [edges[1]]])
        self._widths = posts[1:] - posts[:-1]
        self._divisors = np.where(self._widths > 0, self._widths, 1.0)
        self.widths = self._widths[1:-1]
        # Rows fall into bins: up to the left edge, the cells (post, next post], and
        # beyond the right edge.
        cuts = np.concatenate([[0], x.searchsorted(posts, "right"), [x.size]])
        self.counts = cuts[1:] - cuts[:-1]
        self._filled = self.counts.nonzero()[0]
        self._starts = cuts[self._filled]
        self.offsets = np.concatenate([posts[:1], posts]).repeat(self.counts)
        np.subtract(x, self.offsets, out=self.offsets)
        self.first_inside = cuts[2:-2][: knots.size - 1]
        self.n_inside = x.searchsorted(knots[1:]) - self.first_inside
        # Knots before this one take (t - x)+, the rest (x - t)+.
        if direction is None:
            self._turn = int(knots.searchsorted(edges[0] / 2 + edges[1] / 2))
        else:
            self._turn = knots.size if direction == "left" else 0

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.knots.size

    @property
    def points_left(self) -> Array:
        """Whether each knot's hinge, and that in the cell after it, is (t - x)+."""
        return np.arange(self.knots.size) < self._turn

    @cached_property
    def bins(self) -> Array:
        """The bin of each row."""
        return np.arange(self.counts.size).repeat(self.counts)

    def at(self, x: Array) -> Array:
        """Return every hinge at values of x within the edges, one to a row."""
        hinges = x - self.knots[:, None]
        hinges[: self._turn] *= -1
        return np.maximum(hinges, 0.0, out=hinges)

    def bin_sums(self, values: Matrix) -> Array:
        """Sum over the rows of each bin, along the last axis."""
        if isinstance(values, SplitMatrix):
            of_dummies = values.dummy_sums(self.bins, self.counts.size)
            return values.joined(self.bin_sums(values.dense), of_dummies)
        sums = np.zeros((*values.shape[:-1], self.counts.size))
        sums[..., self._filled] = np.add.reduceat(values, self._starts, axis=-1)
        return sums

    def sums(self, values: Matrix) -> tuple[Array, Array]:
        """Return the inner products of ``values`` with the hinge at each knot.

        Also return their slopes between the knots.
        """
        is_small = isinstance(values, SplitMatrix) or values.size <= 4 * BLOCK_SIZE
        if is_small or values.ndim == 1:
            moments = self.bin_sums(values * self.offsets)
        else:
            rows = np.asarray(values)
            moments = np.array([self.bin_sums(row * self.offsets) for row in rows])
        return self.accumulate(self.bin_sums(values), moments)

    def accumulate(self, totals: Array, moments: Array) -> tuple[Array, Array]:
        """Return inner products with the hinges, and their slopes, from sums by bin.

        ``totals`` is each bin's sum of a variable, and ``moments`` its sum of the
        variable times ``offsets``. ``sums`` starts from the rows instead.
        """
        return self._accumulate(totals, moments)

    def _accumulate(self, totals: Array, moments: Array) -> tuple[Array, Array]:
        turn = self._turn
        times_u = moments[..., 1:-1] / self._divisors
        # <v, g> in each cell, for the hinges that point left and right.
        left = totals[..., : turn + 2].cumsum(-1)[..., 1:] - times_u[..., : turn + 1]
        right = _suffix_sums(totals[..., turn + 3 :]) + times_u[..., turn + 1 :]
        at_knots = np.concatenate(
            [
                (left[..., :turn] * self._widths[:turn]).cumsum(-1),
                _suffix_sums(right * self._widths[turn + 1 :]),
            ],
            axis=-1,
        )
        slopes = np.concatenate([left[..., 1:], -right], axis=-1)[..., :-1]
        return at_knots, slopes

    def squares(self, weights: Array | None) -> Squares:
        """Return the weighted sums from which any hinge's squared norm follows.

        Across a cell a hinge h grows to h + d g. Wherever h is positive g is 1, so
        <h, g> = <h, 1>, and

            |h + d g|^2 = |h|^2 + d (2 <h, 1> + d |g|^2).

        |g|^2 is the weight of the rows past the cell, plus the cell's sum of u^2 or of
        (1 - u)^2. No term is negative, so the running sums cancel nothing.

        With its knot at v in the cell, a hinge differs from the interpolation only on
        the cell's rows, by d min(u, v) (1 - max(u, v)). That is at most d u (1 - u),
        whose square is at most d^2 u (1 - u) / 4. ``error`` is the sum of those.
        """
        turn = self._turn
        widths = self._widths
        weighted = weigh(self.offsets, weights)
        totals = self.counts * 1.0 if weights is None else self.bin_sums(weights)
        moments = self.bin_sums(weighted)
        u = moments[..., 1:-1] / self._divisors
        uu = self.bin_sums(weighted * self.offsets)[..., 1:-1] / self._divisors**2
        h = np.zeros((*u.shape[:-1], widths.size + 1))
        h[..., 1:-1], s = self._accumulate(totals, moments)
        left_gg = totals.cumsum(-1)[..., 1:-1] - 2 * u + uu
        right_gg = _suffix_sums(totals)[..., 2:] + uu
        left_growth = widths * (2 * h[..., :-1] + widths * left_gg)
        right_growth = widths * (2 * h[..., 1:] + widths * right_gg)
        left, right = np.s_[..., 1 : turn + 1], np.s_[..., turn + 1 :]
        hh = np.concatenate(
            [left_growth[..., :turn].cumsum(-1), _suffix_sums(right_growth[right])], -1
        )
        # A hinge that points right shrinks as its knot advances, so its slope is -g.
        hs = np.concatenate([h[left], -(h[..., 1:] + widths * right_gg)[right]], -1)
        ss = np.concatenate([left_gg[left], right_gg[right]], -1)
        error = abs(u - uu)[..., 1:-1] * (self.widths**2 / 4 * (self.n_inside > 0))
        return Squares(h[..., 1:-1], s, hh, hs[..., :-1], ss[..., :-1], error, hh)

    def kernel(self, weights: Array | None) -> Array:
        """Return the weighted inner products of all pairs of hinges."""
        squares = Hinges.squares(self, weights)
        turn = self._turn
        # Where the outer hinge of a pair is positive, the inner one exceeds it by
        # the distance between their knots. Opposed hinges never overlap.
        distances = abs(self.knots[:, None] - self.knots)
        products = squares.hh[:, None] + distances * squares.h[:, None]
        kernel, below = np.zeros_like(products), np.tri(self.knots.size, dtype=bool)
        left, right = np.s_[:turn, :turn], np.s_[turn:, turn:]
        kernel[left] = np.where(below[left], products[left].T, products[left])
        kernel[right] = np.where(below[right], products[right], products[right].T)
        return kernel


class _AnchoredHinges(Hinges):
    """Hinges less their value at a ``pivot``, where the curve must stay as it is.

    The pivot may not lie strictly inside a cell that matters. Then the hinge's value
    a there is linear in each cell, with the slope b, and each product with h - a
    follows by multiplying out.
    """

    def __init__(
        self,
        x: Array,
        knots: Array,
        edges: tuple[float, float],
        direction: Direction | None,
        pivot: float,
    ) -> None:
        super().__init__(x, knots, edges, direction)
        pivot = min(max(pivot, edges[0]), edges[1])
        self._a = super().at(np.array([pivot]))[:, 0]
        left = self.points_left[:-1]
        self._b = np.where(
            left, 1.0 * (pivot <= knots[:-1]), -1.0 * (pivot >= knots[1:])
        )
        self._ones = np.ones(x.size)

    def at(self, x: Array) -> Array:
        return super().at(x) - self._a[:, None]

    def accumulate(self, totals: Array, moments: Array) -> tuple[Array, Array]:
        at_knots, slopes = self._accumulate(totals, moments)
        total = totals.sum(axis=-1, keepdims=True)
        return at_knots - total * self._a, slopes - total * self._b

    def squares(self, weights: Array | None) -> Squares:
        h, s, hh, hs, ss, error, _ = super().squares(weights)
        total, a, b = weigh(self._ones, weights).sum(), self._a, self._b
        return Squares(
            h - a * total,
            s - b * total,
            hh - 2 * a * h + a * a * total,
            hs - b * h[:-1] - a[:-1] * s + a[:-1] * b * total,
            ss - 2 * b * s + b * b * total,
            error,
            hh + a * a * total,
        )

    def kernel(self, weights: Array | None) -> Array:
        total = weigh(self._ones, weights).sum()
        half = np.outer(self._a, super().squares(weights).h - self._a * total / 2)
        return super().kernel(weights) - half - half.T


def hinges_for(
    shape: Shape,
    x: Array,
    knots: Array,
    edges: tuple[float, float],
    direction: Direction | None,
) -> Hinges:
    """Return hinges that keep the curve on any point that it must pass through."""
    if shape.through is None:
        return Hinges(x, knots, edges, direction)
    return _AnchoredHinges(x, knots, edges, direction, shape.through[0])


def hinges_across(shape: Shape, x: Array, knots: Array) -> Hinges:
    """Return the hinges that a further threshold could add, anywhere on sorted x."""
    return hinges_for(shape, x, knots, shape.edges(x), shape.hinge_direction())


class ProjectedHinges:
    """What is left of each hinge h when a model's span is projected out of it.

    That is M h = h - loadings' basis. Adding h to a least-squares fit lowers its sum
    of squares by <y, M h>^2 / |M h|^2, and the test's process is a sum over M h too.
    """

    def __init__(self, hinges: Hinges, span: Span | StackedSpan) -> None:
        self.hinges = hinges
        self.span = span
        if isinstance(span, Span):
            self.loadings, self.slopes = hinges.sums(weigh(span.basis, span.weights))
        else:
            sums = [hinges.sums(span.weights * each) for each in span.variables]
            self.loadings, self.slopes = (
                (span.transforms @ np.stack(each, axis=1)).swapaxes(0, 1)
                for each in zip(*sums, strict=True)
            )

    def squares(self, whole: Squares | None = None) -> Squares:
        """Return the ``Squares`` of the projected hinges M h.

        The plain sums, ``h`` and ``s``, stay those of the ``whole`` hinges.
        """
        whole = whole or self.hinges.squares(self.span.weights)
        return Squares(
            whole.h,
            whole.s,
            whole.hh - dot(self.loadings, self.loadings),
            whole.hs - dot(self.loadings[..., :-1], self.slopes),
            whole.ss - dot(self.slopes, self.slopes),
            whole.error,
            whole.size,
        )

    def kernel(self) -> tuple[Array, Array]:
        """Return the inner products of all pairs of M h, and |h|^2."""
        whole = self.hinges.kernel(self.span.weights)
        return whole - self.loadings.T @ self.loadings, whole.diagonal()


def dot(first: Array, second: Array) -> Array:
    """Return inner products along the first axis."""
    return first[0] * second[0] if len(first) == 1 else (first * second).sum(0)


def _suffix_sums(values: Array) -> Array:
    return values[..., ::-1].cumsum(-1)[..., ::-1]
