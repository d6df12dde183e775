"""A bound on one threshold's profile loss, and the ways to combine two.

The threshold's range is cut at *knots* into *cells*. A cell with no x strictly inside
is a *gap*, and any other is *wide*.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ctexpectile._typing import Array

Kind = Literal["lower", "upper", "guess"]

# The relative error allowed for in any one sum: about 100 units in the last place. Less
# risks a false proof, and more leaves bounds too weak on data with little noise.
ROUNDING = 2e-14


@dataclass(frozen=True)
class Curve:
    """A bound on the profile loss: its value at each knot, and extreme in each cell."""

    at_knots: Array
    in_cells: Array  # the greatest value for an upper bound, otherwise the least
    offsets: Array  # how far past its left knot a cell's stationary point lies
    chords: Array | None = None  # (2, n_cells): the ends of a line below the loss

    def at_knots_and_cells(self, widths: Array) -> Array:
        """Return the least value at each knot, and then in each cell.

        A cell whose best point is an end ties with that end, and so comes after it.
        """
        inside = (self.offsets > 0) & (self.offsets < widths)
        ends = np.minimum(self.at_knots[..., :-1], self.at_knots[..., 1:])
        in_cells = np.where(inside, self.in_cells, ends)
        return np.concatenate([self.at_knots, in_cells], axis=-1)


def add_curves(curves: Iterable[Curve]) -> Curve:
    """Return a bound on the sum of several profiles, from a bound on each.

    The sum of each one's least value in a cell is too low by an amount in proportion to
    the cell's width. The sum of their chords is least at an end, and is too low only by
    the width squared.
    """
    at_knots, in_cells, offsets, chords = np.zeros((4, 1))
    count = 0
    for curve in curves:
        extremes = np.maximum(curve.in_cells, 0.0)  # No loss is negative.
        at_knots = at_knots + np.maximum(curve.at_knots, 0.0)
        in_cells = in_cells + extremes
        offsets = offsets + curve.offsets
        if curve.chords is not None:
            higher = curve.chords.mean(axis=0) > extremes
            chords = chords + np.where(higher, curve.chords, extremes)
        count += 1
    if chords.ndim == 1:
        return Curve(at_knots, in_cells, offsets / count)
    in_cells = np.maximum(in_cells, chords.min(axis=0))
    return Curve(at_knots, in_cells, offsets / count, chords)


def tighter(first: Curve, second: Curve) -> Curve:
    """Return the greater of two lower bounds, at each knot and in each cell."""
    chords = first.chords
    if chords is not None and second.chords is not None:
        higher = chords.sum(axis=0) >= second.chords.sum(axis=0)
        chords = np.where(higher, chords, second.chords)
    return Curve(
        np.maximum(first.at_knots, second.at_knots),
        np.maximum(first.in_cells, second.in_cells),
        np.where(first.in_cells >= second.in_cells, first.offsets, second.offsets),
        chords,
    )


def refined(
    old: Array, knots: Array, at_knots: Array, in_cells: Array
) -> tuple[Array, Array]:
    """Carry bounds over to finer knots: what is new takes its old cell's bound."""
    in_cells = in_cells[..., parent_cells(old, knots)]
    finer = np.concatenate([in_cells, at_knots[..., -1:]], axis=-1)
    finer[..., knots.searchsorted(old)] = at_knots
    return finer, in_cells


def parent_cells(old: Array, knots: Array) -> Array:
    """Return the cell between the old knots that contains each cell of finer ones."""
    return old.searchsorted(knots[:-1], "right") - 1
