"""What a further jump adds at each candidate: a step, and a hinge if it may bend.

Each hinge has its own step taken out, given the null model, so the two gains add up. It
is then scaled so that the longest hinge is as long as the longest step, which makes
their CUSUM processes comparable.
"""

import numpy as np

from ctexpectile._model.shape import Shape
from ctexpectile._solver.hinges import Hinges, ProjectedHinges
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._typing import Array

# A variable that keeps less than this share of its squared norm lies in the model.
_NEGLIGIBLE = 1e-12


class Steps(Hinges):
    """The ``Hinges`` of a test for a jump: each candidate's step, and then the hinges.

    On the rows of a bin, each variable is a height plus a slope times ``offsets``.
    """

    def __init__(self, shape: Shape, x: Array, candidates: Array, span: Span) -> None:
        rows = x.searchsorted(candidates)
        knots = x[np.maximum(rows - 1, 0)]  # the last x before each jump
        super().__init__(x, knots, shape.edges(x), shape.hinge_direction())
        self._lefts = np.concatenate([x[[0, 0]], knots, x[-1:]])
        is_after = np.arange(self._lefts.size) >= np.arange(2, knots.size + 2)[:, None]
        steps = 1.0 * (is_after != self.points_left[:, None])
        steps[(rows == 0) | (rows == x.size)] = 0.0
        self._heights, self._slopes = steps, np.zeros_like(steps)
        # Between two fixed outer slopes, a hinge would change one of them.
        if shape.can_bend and not shape.is_ramp:
            self._add_hinges(span)

    def _add_hinges(self, span: Span) -> None:
        steps, count = self._heights, self.knots.size
        self._heights = np.vstack([steps, steps * (self._lefts - self.knots[:, None])])
        self._slopes = np.vstack([self._slopes, steps])
        kernel, whole = ProjectedHinges(self, span).kernel()
        uu, hh = np.split(kernel.diagonal(), 2)
        uh = kernel.diagonal(count)
        on_step = uh / np.where(uu > _NEGLIGIBLE * whole[:count], uu, np.inf)
        hh = hh - on_step * uh
        hh[hh <= _NEGLIGIBLE * whole[count:]] = 0.0
        factors = (hh > 0) * np.sqrt(max(uu.max(), 0.0) / (hh.max() or 1.0))
        self._heights[count:] -= on_step[:, None] * steps
        self._heights[count:] *= factors[:, None]
        self._slopes[count:] *= factors[:, None]

    @property
    def size(self) -> int:
        return len(self._heights)

    def at(self, x: Array) -> Array:
        bins = self._lefts[1:].searchsorted(x)
        return self._heights[:, bins] + self._slopes[:, bins] * (x - self._lefts[bins])

    def accumulate(self, totals: Array, moments: Array) -> tuple[Array, Array]:
        """Return the inner products with each variable, from each bin's sums.

        They do not change between two knots, so no slopes are returned.
        """
        products = totals @ self._heights.T + moments @ self._slopes.T
        return products, np.zeros((*products.shape[:-1], 0))

    def kernel(self, weights: Array | None) -> Array:
        powers = [weigh(self.offsets**k, weights) for k in range(3)]
        w0, w1, w2 = map(self.bin_sums, powers)
        heights, slopes = self._heights, self._slopes
        kernel = (heights * w0 + slopes * w1) @ heights.T
        return np.asarray(kernel + (heights * w1 + slopes * w2) @ slopes.T)
