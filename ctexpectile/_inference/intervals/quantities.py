"""The functions of a curve that get intervals, and their derivatives.

Each is a ``Quantity``, as ``table.py`` defines it. A new one is a function like these.
"""

from functools import partial

import numpy as np

from ctexpectile._inference.covariance.sandwich import sandwich
from ctexpectile._inference.intervals.table import Quantity
from ctexpectile._model.layout import Layout
from ctexpectile._result import Result
from ctexpectile._typing import Array


def parameters(layout: Layout, indices: list[int] | slice = slice(None)) -> Quantity:
    """Return the reported quantities that have these indices."""
    return lambda thresholds, coordinates: layout.reported(
        thresholds[:, None], coordinates
    )[..., indices]


def later_intercepts(layout: Layout) -> Quantity:
    """Return the intercepts of the segments after the first."""
    return lambda thresholds, coordinates: layout.segment_intercepts(
        thresholds[:, None], coordinates
    )[..., 1:]


def heights(layout: Layout, x: Array, z: Array | None = None) -> Quantity:
    """Return the curve at these x, and at these covariates or else at 0."""
    if z is None:
        z = np.zeros((layout.centring.n_covariates, x.size))
    return partial(layout.curve, x, z)


def rise(layout: Layout, start: float, stop: float) -> Quantity:
    """Return how far the curve rises from one x to another."""
    at_ends = heights(layout, np.array([start, stop]))
    return lambda thresholds, coordinates: np.diff(at_ends(thresholds, coordinates))


def best_fit(result: Result, level: int) -> tuple[Array, Array]:
    """Return one level's thresholds and coordinates, in which every step is 0."""
    solution = result.solution
    steps = np.zeros(result.layout.n_steps)
    return solution.thresholds[level], np.append(solution.coef[level], steps)


def estimates_of(quantity: Quantity, result: Result, level: int) -> Array:
    """Return a quantity's n values at one level's best fit."""
    thresholds, coordinates = best_fit(result, level)
    return np.asarray(quantity(thresholds[None], coordinates[None, None])[0, 0])


def derivatives(quantity: Quantity, result: Result, level: int) -> Array:
    """Return a quantity's derivatives in the P coordinates, of shape (n, P).

    It is linear in them, so a difference of any length is exact. A very long one keeps
    the quantity's constant term from costing any digits.
    """
    thresholds, coordinates = best_fit(result, level)
    estimate = sandwich(result)
    sizes = estimate.sizes[estimate.block(level)]
    of_y = abs(result.layout.centring.y) + abs(coordinates * sizes).max(initial=0.0)
    lengths = 2.0**60 * (of_y or 1.0) / sizes
    moved = np.vstack([np.zeros(sizes.size), np.diag(lengths)])
    values = quantity(thresholds[None], moved[None])[0]
    return np.asarray((values[1:] - values[0]).T / lengths)
