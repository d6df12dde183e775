"""Jumps by enumeration. This shares no code with the package."""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from tests.reference import als, awkward_sample, deviance_loss

KINDS = {
    "slope change": {"jumps": True},
    "one slope": {"jumps": "only"},
    "staircase": {"jumps": True, "slope_bounds": (0, 0)},
}


def jump_design(x, z, thresholds, kind):
    """Return each segment's own intercept, then the slopes, and then z."""
    segments = np.searchsorted(thresholds, x, "right")
    ones = 1.0 * (segments[:, None] == np.arange(len(thresholds) + 1))
    slopes = {"slope change": ones * x[:, None], "one slope": x[:, None]}
    return np.column_stack([ones, slopes.get(kind, ones[:, :0]), z])


def partitions(x, weights, count, kind, trim):
    """Yield every choice of midpoints that leaves each segment enough rows."""
    values = np.unique(x)
    fewest = 2 if kind == "slope change" else 1
    for places in itertools.combinations((values[1:] + values[:-1]) / 2, count):
        n_values = np.diff([0, *values.searchsorted(places), values.size])
        shares = np.bincount(np.searchsorted(places, x), weights) / weights.sum()
        if n_values.min() >= fewest and shares.min() >= trim - 1e-11:
            yield np.array(places)


def bounded_loss(design, y, tau, weights, family, slopes, bounds):
    """Return the least loss of any family, with bounds on the ``slopes`` columns."""
    sizes = np.maximum(abs(design).max(axis=0), 1e-9)
    limits = np.tile([-np.inf, np.inf], (sizes.size, 1))
    limits[slopes] = bounds
    limits *= sizes[:, None]

    def objective(coef):
        eta = design @ (coef / sizes)
        if family == "gaussian":
            w = weights * np.where(y > eta, tau, 1 - tau)
            return w @ (y - eta) ** 2, 2 * (w * (eta - y)) @ design / sizes
        loss, gradient = deviance_loss(family, y, eta, tau, weights)
        return loss, gradient @ design / sizes

    start = np.zeros(sizes.size).clip(*limits.T)
    options = {"ftol": 1e-15, "gtol": 1e-10}
    return minimize(objective, start, jac=True, bounds=limits, options=options).fun


def jump_losses(x, z, y, weights, kind, *, tau, n_thresholds, trim, **options):
    """Return every feasible choice of jumps, and its mean loss."""
    weights = np.ones(x.size) if weights is None else weights
    choices = np.array(list(partitions(x, weights, n_thresholds, kind, trim)))
    family = options.get("family", "gaussian")
    bounds = options.get("slope_bounds") if kind != "staircase" else None
    losses = []
    for places in choices:
        design = jump_design(x, z, places, kind)
        if family == "gaussian" and bounds is None:
            losses.append(als(design, y, tau, weights)[1])
            continue
        slopes = np.arange(n_thresholds + 1, design.shape[1] - z.shape[1])
        limits = (-np.inf, np.inf) if bounds is None else bounds
        losses.append(bounded_loss(design, y, tau, weights, family, slopes, limits))
    return choices, np.array(losses) / weights.sum()


def jump_sample(seed, count=1, sizes=(14, 60)):
    """Return the kind of model and its options, and x, z, y and the weights."""
    x, z, y, weights, tau = awkward_sample(seed, sizes)
    rng = np.random.default_rng([seed, 1])
    for _ in range(count):
        y = y + rng.choice([0, 1, -4]) * (x > np.quantile(x, rng.uniform(0.15, 0.85)))
    kind = list(KINDS)[seed // 3 % 3]
    options = {"tau": tau, "n_thresholds": count, "trim": float(rng.choice([0, 0.1]))}
    return kind, options | KINDS[kind], x, z, y, weights


def restricted_jump_sample(seed):
    """As ``jump_sample``, with a link, bounds on the slopes, or both."""
    kind, options, x, z, y, weights = jump_sample(seed, sizes=(25, 50))
    rng = np.random.default_rng([seed, 2])
    family = ("gaussian", "poisson", "binomial")[seed // 9 % 3]
    eta = np.clip((y - np.median(y)) / 5, -1.5, 1.5)
    if family != "gaussian":
        y = rng.poisson(np.exp(2 + eta))
        y = y if family == "poisson" else rng.binomial(20, expit(eta)) / 20
    if kind != "staircase" and (family == "gaussian" or rng.random() < 0.4):
        bounds = [(-np.inf, 0), (0, 0.1), (0.2, np.inf)][rng.integers(3)]
        options["slope_bounds"] = bounds
    options |= {"family": family, "tau": float(rng.choice([0.2, 0.5, 0.9]))}
    return kind, options, x, z, y, weights
