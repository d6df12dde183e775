"""The bent cable by brute force. It shares no code with the package."""

import numpy as np
from scipy.optimize import minimize

from tests.reference import als

SHAPES = [
    {},
    {"flat": "left"},
    {"flat": "right"},
    {"quadratic": "left"},
    {"flat": "right", "quadratic": "left"},
    {"flat": "left", "quadratic": "right"},
]


def cable(x, start, end, quadratic=None):
    """Return the hinge, averaged over thresholds from the start to the end."""
    if end <= start:
        return np.maximum(x - start, 0)
    values = (x - start) ** 2 / (2 * (end - start))
    if quadratic != "left":
        values = np.where(x < start, 0, values)
    if quadratic != "right":
        values = np.where(x > end, x - (start + end) / 2, values)
    return values


def cable_design(x, z, start, end, flat=None, quadratic=None):
    bend = cable(x, start, end, quadratic)
    columns = {None: [x, bend], "left": [bend], "right": [x - bend]}[flat]
    return np.column_stack([np.ones_like(x), *columns, z])


def best_cable_loss(x, z, y, tau, weights, n_steps=30, **shape):
    """Return the least mean loss on a lattice of ends, with a Nelder-Mead finish."""
    low, high, side = x.min(), x.max(), shape.get("quadratic")

    def loss(free):
        ends = {None: free, "left": [low, *free], "right": [*free, high]}[side]
        start, end = np.sort(np.clip(ends, low, high))
        return als(cable_design(x, z, start, end, **shape), y, tau, weights)[1]

    if side is None:
        steps = np.linspace(low, high, n_steps + 1)
        lattice = [(a, b) for a in steps for b in steps if a <= b]
    else:
        lattice = np.linspace(low, high, 10 * n_steps + 1)[:, None]
    starts = sorted(lattice, key=loss)[:3]
    options = {"xatol": 1e-7 * (high - low), "fatol": 1e-12}
    finishes = [
        minimize(loss, s, method="Nelder-Mead", options=options) for s in starts
    ]
    return min(each.fun for each in finishes) / weights.sum()


def cable_sample(seed):
    """Return a shape, tau, x, z, y and weights. The bend may be sharp, or weak."""
    rng = np.random.default_rng(seed)
    shape, tau = SHAPES[seed % len(SHAPES)], rng.choice([0.1, 0.5, 0.5, 0.8, 0.95])
    n = rng.choice([12, 20, 40, 100])
    x = [
        rng.uniform(0, 10, n),
        np.linspace(0, 10, n),
        rng.exponential(3, n),
        2.0 * (np.arange(n) % 6),
    ][rng.integers(4)]
    z = rng.normal(size=(n, rng.choice([0, 0, 2])))
    start, end = np.sort(rng.uniform(1, 9, 2))
    design = cable_design(x, z, start, rng.choice([start, end, end]), shape.get("flat"))
    noise = rng.choice([0.05, 0.3, 1.0]) * rng.standard_t(5, n)
    y = design @ rng.normal(size=design.shape[1]) + noise
    weights = rng.lognormal(size=n) if rng.random() < 0.3 else np.ones(n)
    return shape, float(tau), x, z, y, weights
