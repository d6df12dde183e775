"""Inner products between hinges anywhere, from sums over the rows made once.

Take two hinges that point the same way. On the rows where the outer one is not zero,
the inner one is a straight line. So their inner product needs only the outer one's sums
against 1 and x. Hinges that point apart never overlap. The same goes for each hinge's
derivative s in its threshold, which is a step.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._solver.hinges import Hinges, ProjectedHinges, dot
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array


class Points(NamedTuple):
    """Hinges h at some thresholds, with their derivatives s. All fields broadcast."""

    t: Array
    left: Array  # 1 if h points left, and else 0
    h: Array  # sums against 1
    s: Array
    xh: Array  # sums against x - t
    xs: Array
    hh: Array  # with the model projected out
    hs: Array
    ss: Array
    h_loadings: Array  # on the model's basis, along the first axis
    s_loadings: Array

    def moved(self, e: Array) -> "Points":
        """Return the hinges with each threshold moved by e, within its cell."""
        h = self.h + e * self.s
        hs = self.hs + e * self.ss
        return self._replace(
            t=self.t + e,
            h=h,
            xh=self.xh + e * (self.xs - h),
            xs=self.xs - e * self.s,
            hh=self.hh + e * (self.hs + hs),
            hs=hs,
            h_loadings=self.h_loadings + e * self.s_loadings,
        )

    def part(self, index: Array | tuple) -> "Points":
        """Return the hinges that ``index`` selects along the last axes."""
        index = index if isinstance(index, tuple) else (index,)
        return Points(*(each[(..., *index)] for each in self))


class HingeSums:
    """A table of each hinge's sums over the rows, at the left end of every cell."""

    def __init__(self, hinges: Hinges, span: Span) -> None:
        self.hinges = hinges
        projected = ProjectedHinges(hinges, span)
        whole = hinges.squares(span.weights)
        squares = projected.squares(whole)
        left = hinges.points_left[:-1]
        # For a hinge that points left, t - x is h + width (s - 1) wherever s is not 0.
        xs = np.where(left, -whole.hs - hinges.widths * (whole.ss - whole.s), whole.hs)
        xh = np.where(left, -whole.hh[:-1], whole.hh[:-1])
        self.error = squares.error
        self.sizes = np.maximum(squares.size[:-1], squares.size[1:])
        self._n_loadings = len(projected.loadings)
        of_cells = [hinges.knots[:-1], left, whole.h[:-1], whole.s, xh, xs]
        self._table = np.vstack(
            [
                *of_cells,
                squares.hh[:-1],
                squares.hs,
                squares.ss,
                projected.loadings[:, :-1],
                projected.slopes,
            ]
        )

    def at(self, cells: Array) -> Points:
        rows, count = self._table[:, cells], self._n_loadings
        return Points._make([*rows[:9], rows[9 : 9 + count], rows[9 + count :]])


def products(first: Points, second: Points) -> tuple[Array, Array, Array, Array]:
    """Return the inner products of two hinges and of their derivatives.

    They are <h, h'>, <h, s'>, <s, h'> and <s, s'>, with ``first`` further left.
    """
    right, left, distance = 1 - first.left, second.left, second.t - first.t
    p, q = first, second
    return (
        right * (q.xh + distance * q.h)
        + left * (distance * p.h - p.xh)
        - dot(p.h_loadings, q.h_loadings),
        right * (q.xs + distance * q.s) + left * p.h - dot(p.h_loadings, q.s_loadings),
        left * (distance * p.s - p.xs) - right * q.h - dot(p.s_loadings, q.h_loadings),
        left * p.s - right * q.s - dot(p.s_loadings, q.s_loadings),
    )
