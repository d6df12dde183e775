"""Inner products with the hinge at every knot, from one pass over sorted rows."""

import numpy as np

from ctexpectile._solver.design import flat_sides
from ctexpectile._solver.linalg import BLOCK_SIZE, weigh
from ctexpectile._typing import Array


class Hinges:
    """The hinges at a set of knots, for x clipped to ``edges``.

    (x - t)+ and (t - x)+ differ by a straight line, so a model that holds the
    line can use either. Each knot takes the one that points to its nearer edge,
    and sums run inward over cell widths, so that an outlying x cancels nothing.
    Next to a flat segment only one will do: ``points`` then names its direction.

    Between neighbouring knots, the hinge is taken as the linear interpolation of
    theirs. That is exact where no x lies strictly between them.
    """

    def __init__(
        self, x: Array, knots: Array, edges: tuple[float, float], points: str | None
    ) -> None:
        self.knots = knots
        posts = np.concatenate([[edges[0]], knots, [edges[1]]])
        self._widths = posts[1:] - posts[:-1]
        self._divisors = np.where(self._widths > 0, self._widths, 1.0)
        self.widths = self._widths[1:-1]
        # Rows fall into groups: up to the left edge, the cells (post, next post],
        # and beyond the right edge.
        cuts = np.concatenate([[0], x.searchsorted(posts, "right"), [x.size]])
        self.counts = cuts[1:] - cuts[:-1]
        self._filled = self.counts.nonzero()[0]
        self._starts = cuts[self._filled]
        self.offsets = np.concatenate([posts[:1], posts]).repeat(self.counts)
        np.subtract(x, self.offsets, out=self.offsets)
        self.first_inside = cuts[2:-2][: knots.size - 1]
        self.n_inside = x.searchsorted(knots[1:]) - self.first_inside
        # Knots before this one take (t - x)+, the rest (x - t)+.
        self._turn = {"left": knots.size, "right": 0}.get(
            points or "", int(knots.searchsorted(edges[0] / 2 + edges[1] / 2))
        )

    def group_sums(self, values: Array) -> Array:
        """Sum over the rows of each group, along the last axis."""
        sums = np.zeros((*values.shape[:-1], self.counts.size))
        sums[..., self._filled] = np.add.reduceat(values, self._starts, axis=-1)
        return sums

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Return the inner products at the knots, and their slopes in between."""
        if values.ndim == 1 or values.size <= BLOCK_SIZE:
            moments = self.group_sums(values * self.offsets)
        else:
            moments = np.array([self.group_sums(row * self.offsets) for row in values])
        return self.accumulate(self.group_sums(values), moments)

    def accumulate(self, totals: Array, moments: Array) -> tuple[Array, Array]:
        """As ``sums``, from each group's sum and its sum times ``offsets``."""
        turn, shares = self._turn, moments[..., 1:-1] / self._divisors
        left = totals[..., : turn + 2].cumsum(-1)[..., 1:] - shares[..., : turn + 1]
        right = _suffix_sums(totals[..., turn + 3 :]) + shares[..., turn + 1 :]
        at_knots = np.concatenate(
            [
                (left[..., :turn] * self._widths[:turn]).cumsum(-1),
                _suffix_sums(right * self._widths[turn + 1 :]),
            ],
            axis=-1,
        )
        slopes = np.concatenate([left[..., 1:], -right], axis=-1)[..., :-1]
        return at_knots, slopes

    def squares(self, weights: Array | None) -> tuple[Array, Array, Array, Array]:
        """Return the weighted sums from which any hinge's squared norm follows.

        With h the hinge at a knot and s its slope in the next cell, they are the
        sums of h * h at each knot and of h * s and s * s in each cell. The last
        bounds each cell's sum of squared errors of interpolation.
        """
        return self._squares(weights)[1:]

    def kernel(self, weights: Array | None) -> Array:
        """Return the weighted inner products of all pairs of hinges."""
        plain, squared, *_ = self._squares(weights)
        turn = self._turn
        # Where the outer hinge of a pair is positive, the inner one exceeds it by
        # the distance between their knots. Opposed hinges never overlap.
        reach = (
            squared[:, None] + abs(self.knots[:, None] - self.knots) * plain[:, None]
        )
        half = np.zeros_like(reach)
        half[:turn, :turn] = np.triu(reach[:turn, :turn], 1)
        half[turn:, turn:] = np.tril(reach[turn:, turn:], -1)
        return half + half.T + np.diag(squared)

    def _squares(
        self, weights: Array | None
    ) -> tuple[Array, Array, Array, Array, Array]:
        turn, widths = self._turn, self._widths
        weighted = weigh(self.offsets, weights)
        totals = self.counts * 1.0 if weights is None else self.group_sums(weights)
        moments = self.group_sums(weighted)
        first = moments[1:-1] / self._divisors
        second = self.group_sums(weighted * self.offsets)[1:-1] / self._divisors**2
        plain = np.concatenate([[0.0], self.accumulate(totals, moments)[0], [0.0]])
        left = totals.cumsum()[1:-1] - 2 * first + second
        right = _suffix_sums(totals)[2:] + second
        left_growth = widths * (2 * plain[:-1] + widths * left)
        right_growth = widths * (2 * plain[1:] + widths * right)
        squared = np.concatenate(
            [left_growth[:turn].cumsum(), _suffix_sums(right_growth[turn + 1 :])]
        )
        cross = np.concatenate(
            [plain[1 : turn + 1], -(plain[1:] + widths * right)[turn + 1 :]]
        )
        slope_squared = np.concatenate([left[1 : turn + 1], right[turn + 1 :]])
        error = abs(first - second)[1:-1] * self.widths**2 / 4 * (self.n_inside > 0)
        return plain[1:-1], squared, cross[:-1], slope_squared[:-1], error


def flat_direction(
    flat: str | None, leftmost: bool = True, rightmost: bool = True
) -> str | None:
    """Return the way that hinges must point to keep their segment's end flat."""
    left, right = flat_sides(flat)
    if left and leftmost:
        return "right"
    return "left" if right and rightmost else None


def _suffix_sums(values: Array) -> Array:
    return values[..., ::-1].cumsum(-1)[..., ::-1]
