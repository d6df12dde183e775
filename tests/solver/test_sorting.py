import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ctexpectile._solver.sorting import ascending_order, gather

NORMAL = np.random.default_rng(0).normal(size=2**16)


@pytest.mark.parametrize(
    "x",
    [
        NORMAL,
        NORMAL.round(),
        1.7e9 + NORMAL,
        np.append(NORMAL, -1e15),
        np.append(1e-50 * NORMAL, 1e50),
        np.append(np.maximum(NORMAL, 0), [-0.0, 0.0]),
    ],
    ids=["plain", "ties", "offset", "low outlier", "high outlier", "signed zeros"],
)
def test_rows_are_sorted_and_kept_whole(x):
    rows = gather([x, np.arange(x.size)], ascending_order(x))
    assert_array_equal(rows[0], np.sort(x))
    assert_array_equal(np.sort(rows[1]), np.arange(x.size))
    assert_array_equal(x[rows[1].astype(int)], rows[0])
