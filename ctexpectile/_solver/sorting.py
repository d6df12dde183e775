"""Sorting rows by x with few cache misses, which dominate on millions of rows."""

from collections.abc import Sequence

import numpy as np

from ctexpectile._solver.linalg import row_blocks
from ctexpectile._typing import Array

_ROWS_WORTH_PACKING = 50_000


def ascending_order(x: Array) -> Array:
    """Return the positions that sort x.

    Sorting values is several times faster than sorting positions. So each position
    replaces the lowest bits of its value, and rows that this leaves tied are
    sorted again.
    """
    if x.size < _ROWS_WORTH_PACKING:
        return np.argsort(x)
    n_bits = x.size.bit_length()
    # The bits of non-negative floats sort as the floats do.
    keys = (x - x.min()).view(np.int64)
    keys &= -1 << n_bits
    keys |= np.arange(x.size)
    keys.sort()
    order = keys & ((1 << n_bits) - 1)
    keys >>= n_bits
    same = keys[1:] == keys[:-1]
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    values = x[order[tied]]
    if (values[1:] < values[:-1]).any():
        order[tied] = order[tied[values.argsort()]]
    return order


def gather(columns: Sequence[Array], order: Array) -> Array:
    """Return the reordered columns, one to a row, fetching each observation once."""
    blocks = row_blocks(len(columns), order.size)
    side_by_side = np.empty((order.size, len(columns)))
    for block in blocks:
        for j, column in enumerate(columns):
            side_by_side[block, j] = column[block]
    result = np.empty((len(columns), order.size))
    for block in blocks:
        result[:, block] = side_by_side.take(order[block], axis=0).T
    return result
