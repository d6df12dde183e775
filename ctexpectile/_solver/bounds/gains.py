"""By how much a hinge lowers a sum of squares, at every position of its threshold.

With M the projection off a model's variables, adding the hinge h to that model gains

    G = N / D,    N = <M y, h>^2,    D = |M h|^2.

Across a cell, h is interpolated linearly in the share v of the cell's width. So
<M y, h> is a line in v, N and D are quadratics, and the extremes of G have a closed
form. Between two fixed slopes the hinge's coefficient d is known, and instead

    G = 2 d <M y, h> - d^2 D.

A lower bound on the loss needs an upper bound on G, and the reverse.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctexpectile._solver.bounds.curves import ROUNDING, Kind
from ctexpectile._solver.hinges import Hinges, ProjectedHinges, dot
from ctexpectile._solver.linalg import Span, StackedSpan
from ctexpectile._typing import Array


@dataclass(frozen=True)
class HingeNorms:
    """The squared norms D = |M h|^2 of the projected hinges, at knots and in cells.

    Across a cell, D is d0 + 2 d1 v + d2 v^2. All are in units of the largest |h|^2, so
    that their products cannot overflow. A stack of samples adds a leading axis.
    """

    unit: float
    at_knots: Array
    d1: Array
    d2: Array
    least: Array  # in each cell
    noise: Array  # the rounding error in D, at each knot
    error: Array  # bounds the norm of the interpolation's error, in each cell

    @classmethod
    def of(cls, hinges: Hinges, span: Span | StackedSpan) -> "HingeNorms":
        squares = ProjectedHinges(hinges, span).squares()
        unit = max(float(squares.size.max()), np.finfo(float).tiny)
        at_knots = squares.hh / unit
        d1 = squares.hs * hinges.widths / unit
        d2 = squares.ss * hinges.widths**2 / unit
        with np.errstate(all="ignore"):
            bottom = as_share(-d1 / d2)
        least = np.maximum(quadratic(at_knots[..., :-1], d1, d2, bottom), 0.0)
        noise = ROUNDING * squares.size / unit
        return cls(unit, at_knots, d1, d2, least, noise, np.sqrt(squares.error / unit))

    def take(self, samples: Array) -> "HingeNorms":
        """Return the norms of some samples in a stack."""
        arrays = (self.at_knots, self.d1, self.d2, self.least, self.noise, self.error)
        return HingeNorms(self.unit, *(each[samples] for each in arrays))

    @property
    def d0(self) -> Array:
        return self.at_knots[..., :-1]

    @property
    def greatest(self) -> Array:
        """The greatest D in each cell, which is at an end, since D is convex."""
        return np.maximum(np.maximum(self.d0, self.at_knots[..., 1:]), 0.0)

    @property
    def cell_noise(self) -> Array:
        return np.maximum(self.noise[..., :-1], self.noise[..., 1:])


class Gains(NamedTuple):
    at_knots: Array
    in_cells: Array  # the extreme
    where: Array  # the v at which G is stationary


def free_gains(
    norms: HingeNorms, values: Array, slopes: Array, energy: Array, kind: Kind
) -> Gains:
    """Return the gain G of a hinge with a free coefficient, summed over the levels.

    In a cell, <M y, h> is ``values + v * slopes``, so N = n0 + 2 n1 v + n2 v^2. The
    derivative of N / D has the sign of

        a v^2 + b v + c,
        a = n2 d1 - n1 d2,    b = n2 d0 - n0 d2,    c = n1 d0 - n0 d1,

    which falls through 0 at the one maximum and rises through 0 at the one minimum. The
    extreme G over the cell is there or at an end.

    In a wide cell, the true hinge is the interpolated one plus some e that lives on the
    cell's rows, with |e| at most ``error``. By Cauchy and Schwarz, e moves the inner
    product by at most ``slack``: |e| times the root of ``energy``, the cell's part of
    |M y|^2. It moves |M h| by at most |e|. So

        sqrt(true G) <= (sqrt(G D) + slack) / (sqrt(D) - error),
        sqrt(true G) >= (sqrt(G D) - slack) / (sqrt(D) + error),

    and each is weakest at the cell's least D. Rounding moves D by up to ``noise``. A
    hinge that these errors could account for bounds nothing.
    """
    numerators = dot(values, values)
    n0 = numerators[..., :-1]
    n1 = dot(values[..., :-1], slopes)
    n2 = dot(slopes, slopes)
    d0, d1, d2 = norms.d0, norms.d1, norms.d2
    a = n2 * d1 - n1 * d2
    b = n2 * d0 - n0 * d2
    c = n1 * d0 - n0 * d1
    root = np.sqrt(np.maximum(b * b - 4 * a * c, 0.0))
    if kind == "upper":
        root = -root
    # Both forms are the same root. Each is used where it cancels nothing.
    where = as_share(np.where(b * root > 0, -(b + root) / (2 * a), 2 * c / (root - b)))
    peak = quadratic(n0, n1, n2, where) / quadratic(d0, d1, d2, where)
    least, noise, error = norms.least, norms.noise, norms.error
    if kind == "guess":
        gains = np.where(norms.at_knots > noise, numerators / norms.at_knots, 0.0)
        return Gains(gains, np.where(least > norms.cell_noise, peak, 0.0), where)
    slack = np.sqrt(energy) * error
    if kind == "upper":
        gains = numerators / (np.maximum(norms.at_knots, 0.0) + noise)
        extreme = np.minimum(np.minimum(gains[:-1], gains[1:]), peak)
        top = np.maximum(np.sqrt(extreme * least) - slack, 0.0)
        cells = (top / (np.sqrt(least + norms.cell_noise) + error)) ** 2
        return Gains(np.fmax(gains, 0.0), np.fmax(cells, 0.0), where)
    margin = norms.at_knots - noise
    gains = np.where(margin > 0, numerators / margin, np.inf)
    extreme = np.maximum(np.maximum(gains[..., :-1], gains[..., 1:]), peak)
    bottom = np.sqrt(least - norms.cell_noise) - error
    cells = ((np.sqrt(extreme * least) + slack) / bottom) ** 2
    return Gains(gains, np.where(bottom > 0, np.fmin(cells, np.inf), np.inf), where)


def free_chords(norms: HingeNorms, values: Array, is_gap: Array) -> Array:
    """Return the ends of a line that lies above the gain N / D across each gap.

    D is convex, so it is above its tangent T at the middle of the gap, which is
    D - d2 / 4 at either end. N / T is a square over a line, and so is convex and below
    its chord. A wide cell gets infinity.
    """
    numerators = dot(values, values)
    slack = norms.d2 / 4 + norms.cell_noise
    tangents = np.array([norms.d0, norms.at_knots[1:]]) - slack
    usable = (tangents > 0).all(axis=0) & is_gap
    gains = [numerators[:-1], numerators[1:]] / np.where(usable, tangents, 1.0)
    return np.where(usable, gains, np.inf)


def fixed_gains(
    norms: HingeNorms,
    values: Array,
    slopes: Array,
    square: float,
    energy: Array,
    kind: Kind,
) -> tuple[Gains, Array]:
    """Return the gains and chords of a hinge whose coefficient d is known.

    ``free_gains`` and ``free_chords`` give them for an estimated coefficient.

    G is 2 (``values + v * slopes``) - ``square`` D(v), which is concave. So it lies
    below its tangent at the middle, and above its chord.
    """
    d0, d1, d2, error = norms.d0, norms.d1, norms.d2, norms.error
    where = as_share((slopes - square * d1) / (square * d2))
    gains = 2 * values - square * norms.at_knots
    peak = 2 * (values[:-1] + where * slopes) - square * quadratic(d0, d1, d2, where)
    slack = 2 * np.sqrt(square * energy) * error + square * norms.cell_noise
    slack += square * error * (2 * np.sqrt(norms.greatest) + error)
    ends = np.array([gains[:-1], gains[1:]])
    noise = square * norms.noise
    if kind == "guess":
        return Gains(gains, peak, where), ends
    if kind == "upper":
        return Gains(gains - noise, ends.min(axis=0) - slack, where), ends
    extreme = np.maximum(ends.max(axis=0), peak) + slack
    return Gains(gains + noise, extreme, where), ends + square * d2 / 4 + slack


def quadratic(constant: Array, half_linear: Array, square: Array, v: Array) -> Array:
    return constant + v * (2 * half_linear + v * square)


def as_share(values: Array) -> Array:
    """Clip to the range from 0 to 1, with 0 for NaN."""
    return np.fmin(np.fmax(values, 0.0), 1.0)
