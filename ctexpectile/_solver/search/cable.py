"""The search for the two ends of a bent cable's transition.

Given the ends, the model is linear, and ALS fits it. The search screens a lattice of
pairs by weighted least squares, and refines the best local minima on the true loss. It
is deterministic, but it proves nothing. The best sharp bend is always a candidate.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import minimize

from ctexpectile._model.cable import CableShape
from ctexpectile._solver.binning import FEWEST_ROWS, binned_rows
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import WeightedRows
from ctexpectile._solver.sample import distinct
from ctexpectile._typing import Array

# The lattice has so many quantiles of the distinct x, and half as many even steps. More
# would tell closer minima apart, at a cost that grows with their square.
_N_QUANTILES = 24
# It also has so many values of x on each side of the sharp bend, for short transitions.
_N_BESIDE_BEND = 3
# So many local minima of the lattice are refined. Each takes about 20 solves.
_N_STARTS = 4
# A cable replaces an earlier one if its loss is lower by this share. Rounding then
# cannot turn a sharp bend into a transition that holds no rows.
_LEAST_GAIN = 1e-9


def search_cable(problem: Problem, sharp: float) -> Fit:
    """Return the best cable found, given the threshold of the best sharp bend."""
    x, shape = problem.sample.x, _shape_of(problem)
    ends = np.array([sharp, sharp])
    if shape.quadratic is not None:
        ends = np.array([x[0], x[-1]])
    best = problem.solve(ends)
    if x.size > FEWEST_ROWS:
        (weights,) = problem.weights(best.residuals)
        rows = binned_rows(WeightedRows(problem.sample, weights), np.array([sharp]))
        few = replace(problem, sample=rows, taus=(0.5,))
        rough = _best_cable(few, few.solve(ends), sharp)
        start = rough.thresholds if np.ptp(rough.thresholds) else None
        return best if start is None else _better(best, _refined(problem, start, best))
    return _best_cable(problem, best, sharp)


def _shape_of(problem: Problem) -> CableShape:
    assert isinstance(problem.shape, CableShape)
    return problem.shape


def _better(earlier: Fit, later: Fit) -> Fit:
    return later if later.loss < earlier.loss * (1 - _LEAST_GAIN) else earlier


def _best_cable(problem: Problem, best: Fit, sharp: float) -> Fit:
    """Refine the lattice's minima, and do so again if the weights have changed."""
    values = distinct(problem.sample.x)
    beside = values.searchsorted(sharp) + np.arange(-_N_BESIDE_BEND, _N_BESIDE_BEND)
    positions = np.r_[
        np.quantile(values, np.linspace(0, 1, _N_QUANTILES)),
        np.linspace(values[0], values[-1], _N_QUANTILES // 2),
        values.take(beside, mode="clip"),
    ]
    positions = np.unique(positions)
    if _shape_of(problem).quadratic is None and not problem.is_perfect(best):
        best = _better(best, _refined(problem, _rounded_off(problem, best), best))
    tried: set[tuple[float, float]] = set()
    while not problem.is_perfect(best):
        before = best
        for start in _lattice_minima(problem, best, positions):
            if start not in tried:
                tried.add(start)
                best = _better(best, _refined(problem, np.array(start), best))
        if best is before or problem.taus == (0.5,):
            break
    return best


def _rounded_off(problem: Problem, sharp: Fit) -> Array:
    """Return the best transition that is centred on a sharp bend and holds some rows.

    They hold the 1, 2, 4 and so on nearest values of x. The lattice can miss these,
    since it is coarse and keeps the sharp fit's expectile weights.
    """
    x, centre = problem.sample.x, sharp.thresholds[0]
    distances = np.sort(abs(distinct(x) - centre))
    half_widths = distances[2 ** np.arange(int(np.log2(distances.size - 1)) + 1)]
    pairs = (centre + half_widths[:, None] * [-1, 1]).clip(x[0], x[-1])
    fits = [problem.solve(ends, sharp) for ends in pairs]
    return min(fits, key=lambda fit: fit.loss).thresholds


def limits_of_ends(problem: Problem) -> Array:
    """Return the least and the greatest position of each end, of shape (2, 2).

    A parabola that ends before the second value of x fits as one that ends there does.
    """
    x, quadratic = problem.sample.x, _shape_of(problem).quadratic
    if quadratic == "left":
        return np.array([[x[0], x[0]], [x[x > x[0]][0], x[-1]]])
    if quadratic == "right":
        return np.array([[x[0], x[x < x[-1]][-1]], [x[-1], x[-1]]])
    return np.array([[x[0], x[-1]]] * 2)


def _lattice_minima(
    problem: Problem, fit: Fit, positions: Array
) -> list[tuple[float, float]]:
    """Return the best local minima of the loss under this fit's expectile weights."""
    sample, shape = problem.sample, _shape_of(problem)
    starts, stops = (
        np.unique(positions.clip(*each)) for each in limits_of_ends(problem)
    )
    pairs = np.stack(np.meshgrid(starts, stops, indexing="ij"), axis=-1)
    is_pair = pairs[..., 0] < pairs[..., 1]
    (weights,) = problem.weights(fit.residuals)
    design = problem.design(fit.thresholds)
    static = np.delete(np.arange(len(design)), shape.slope_indices(2))
    span = Span(design[static], weights)
    y = span.project_out(sample.y)
    variables = shape.slope_variables(sample.x, pairs[is_pair])
    weighted = variables * weights
    loadings = (span.basis @ weighted.reshape(-1, y.size).T).T
    loadings = loadings.reshape(*variables.shape[:2], -1)
    grams = weighted @ variables.swapaxes(1, 2) - loadings @ loadings.swapaxes(1, 2)
    totals = weighted @ y
    inverses = np.linalg.pinv(grams, 1e-12, hermitian=True)
    losses = np.full(is_pair.shape, np.inf)
    losses[is_pair] = -np.einsum("mi,mij,mj->m", totals, inverses, totals)
    is_minimum = is_pair & (losses == minimum_filter(losses, 3, mode="nearest"))
    order = losses[is_minimum].argsort(kind="stable")[:_N_STARTS]
    return [(start, stop) for start, stop in pairs[is_minimum][order].tolist()]


def _refined(problem: Problem, ends: Array, near: Fit) -> Fit:
    """Descend from these ends by L-BFGS-B, with ALS warm-started from a nearby fit.

    By the envelope theorem, the profile loss has the derivative 2 (slope change) times
    the sum of w r S in each end, where S is that end's variable in the Jacobian. The
    curve is the same if the two ends are swapped, so they need not be kept in order.
    """
    x, shape, limits = problem.sample.x, _shape_of(problem), limits_of_ends(problem)
    free, unit = shape.free_ends, (x[-1] - x[0]) / _N_QUANTILES
    best = problem.solve(ends, near)

    def loss(moves: Array, origin: Array, scale: float) -> tuple[float, Array]:
        nonlocal best
        moved = origin.copy()
        moved[free] += unit * moves
        moved = moved.clip(*limits.T)
        fit = problem.solve(np.sort(moved), best)
        best = fit if fit.loss < best.loss else best
        scores = problem.weights(fit.residuals)[0] * fit.residuals[0]
        change = problem.slope_changes(fit)[0, 0]
        gradient = 2 * change * shape.end_variables(x, fit.thresholds) @ scores
        order = slice(None, None, 1 if moved[0] <= moved[1] else -1)
        return fit.loss / scale, gradient[order] * unit / scale

    # The descent's tolerance is relative to its first loss. So it starts again if the
    # loss has fallen far below that, as it does where the noise is very small.
    scale = np.inf
    while problem.sample.loss_floor < best.loss < scale / 100:
        origin, scale = best.thresholds, best.loss
        bounds = (limits - origin[:, None])[free] / unit
        minimize(
            loss,
            # The gradient is 0 on a limit, so the descent starts just inside.
            np.clip(0.0, *(bounds + np.array([1e-3, -1e-3])).T),
            (origin, scale),
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options={"ftol": problem.tol / 100, "gtol": problem.tol / 100},
        )
    # The loss is level at an end of x, so a descent toward one stops just short of it.
    outermost = limits.diagonal()
    is_near = abs(best.thresholds - outermost) < unit / 100
    if not np.ptp(best.thresholds) or not is_near[free].any():
        return best
    return _better(
        problem.solve(np.where(is_near, outermost, best.thresholds), best), best
    )
