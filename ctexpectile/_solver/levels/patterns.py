"""Where there are data: each pattern of the covariates, over its own range of x.

A *pattern* is a distinct vector z among the rows. The data lie on the set

    D = {(x, z): z is a pattern, and low(z) <= x <= high(z)},

where low and high are the least and greatest x of the rows with that z. Without
covariates D is the range of x, with categories it is each group's range, and with a
continuous covariate it is the rows themselves. An invertible recoding of z renames the
patterns, and leaves their rows and ranges as they were.
"""

from dataclasses import dataclass

import numpy as np

from ctexpectile._model.matrix import SplitMatrix, dense_part
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# Values this close, as a share of the covariate's mean size, are one value: a matrix
# product that recodes equal rows need not round them all alike. A larger share would
# merge distinct patterns.
_SAME_VALUE = 1e-12


@dataclass(frozen=True)
class Patterns:
    """The distinct covariate vectors, each with its range of x.

    They are in the order of their first rows, which no recoding changes.
    """

    z: Array  # (n_covariates, n_patterns)
    low: Array
    high: Array
    wide: Array  # the indices of the patterns with low < high


def patterns_of(sample: Sample) -> Patterns:
    """Group the rows by their covariates."""
    n_rows = sample.x.size
    groups = np.zeros(n_rows, dtype=np.int64)
    covariates = list(dense_part(sample.z))
    if isinstance(sample.z, SplitMatrix):
        covariates.append(sample.z.codes)
    for covariate in covariates:
        ranks = _ranks(covariate, _SAME_VALUE * abs(covariate).mean())
        groups = groups * (ranks.max() + 1) + ranks
        if groups.max() >= n_rows:  # Renumbering keeps the product from overflowing.
            groups = _ranks(groups, 0)
    firsts = np.full(n_rows, n_rows)
    np.minimum.at(firsts, groups, np.arange(n_rows))
    highs = np.full(n_rows, -np.inf)
    np.maximum.at(highs, groups, sample.x)
    rows = np.sort(firsts[firsts < n_rows])
    low = sample.x[rows]
    high = highs[groups[rows]]
    return Patterns(
        np.asarray(sample.z[:, rows]), low, high, np.flatnonzero(low < high)
    )


def _ranks(values: Array, tolerance: float) -> Array:
    """Number the distinct values from 0. Neighbours within ``tolerance`` are one."""
    order = values.argsort()
    ranks = np.zeros(values.size, dtype=np.int64)
    ranks[order[1:]] = (np.diff(values[order]) > tolerance).cumsum()
    return ranks
