"""The simplex method for the check loss, after Barrodale and Roberts.

The loss is the sum of ``above`` r over the positive residuals r, and of ``below`` |r|
over the negative ones. It is least at a *vertex*: a curve through as many rows, the
*basis*, as it has coefficients. An *edge* frees one of those rows. Along it the loss is
convex and piecewise linear, and its slope rises each time the curve crosses a row. Each
step takes the steepest edge as far as the loss falls, and the row there joins the
basis.

It may start from any curve, with no row in the basis. A constraint is one more row,
with a prohibitive weight on one side.

Tied residuals could make the steps cycle, so y is first jittered far below its digits.
The last basis is then solved with y as it was.
"""

from functools import cached_property, lru_cache

import numpy as np

from ctexpectile._model.matrix import appended, dense_part, squared_norms
from ctexpectile._solver.irls import Programme, Solved
from ctexpectile._solver.linalg import whitener
from ctexpectile._typing import Array

# The jitter, as a share of the typical residual and of the greatest y. Less would be
# lost in rounding, and more could end on a vertex that is not quite the best.
_JITTER = 1e-10
_LEAST_JITTER = 1e-13
# A term below this share of the greatest y is rounding alone.
_ROUNDING = 1e-14
# An edge is flat if its slope is below this share of the steepest that it could have.
_FLAT = 1e-11
# A constraint's weight, in units of all the rows' together. It exceeds any multiplier.
_PENALTY = 100.0
# So many rows are sorted outright. Of more, only the nearest are.
_ROWS_SORTED = 400


@lru_cache(maxsize=2)
def _uniform(size: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, size)


class _Vertex:
    """A curve with its basis, and the edges from it.

    Edge k moves the curve up by 1 at basic row k, and not at all at the others. An edge
    whose row is -1 has none yet, and is free both ways.
    """

    def __init__(self, programme: Programme, start: Array) -> None:
        n, (matrix, limits) = programme.y.size, programme.constraints
        above, below = (
            np.broadcast_to(x, n) for x in (programme.above, programme.below)
        )
        self.design, self.y = programme.design, programme.y - programme.offset
        self.above, self.below, weights = above, below, above + below
        self.total_weight, curve = float(weights.sum()), self.y - start
        if limits.size:
            # The constraints are on slopes, which come before any dummies.
            dense = dense_part(self.design)
            matrix = matrix[:, : len(dense)]
            sizes = np.maximum(dense.max(axis=1), -dense.min(axis=1))
            scales = abs(matrix) @ sizes
            scales[scales == 0] = 1.0
            zeros = np.zeros(limits.size)
            self.design = appended(self.design, matrix.T * scales)
            self.y = np.concatenate([self.y, limits * scales])
            self.above = np.concatenate([above, zeros + _PENALTY * self.total_weight])
            self.below = np.concatenate([below, zeros])
            weights = np.concatenate([weights, zeros + 1e-4 * self.total_weight / n])
            curve = np.concatenate([curve, zeros])
        factor = whitener(self.design, weights)
        self.coef = factor.solve(self.design @ (weights * curve))
        self.mean = self.design @ weights / self.total_weight
        rank, self.size = factor.transform.shape
        # Each edge in the coefficients, and then in an orthonormal basis, for its
        # length.
        self.edges = np.hstack([factor.transform, np.eye(rank)])
        self.rows = np.full(rank, -1)
        self.costs = np.zeros((2, rank))  # of moving up, and down, at the basic rows
        self.kinks = self.above + self.below
        self.y_size = abs(curve).max()
        jitter = _JITTER * abs(start).mean() + _LEAST_JITTER * self.y_size
        noise = _uniform(1 << self.y.size.bit_length())[: self.y.size]
        self.residuals = self.y + (jitter or 1.0) * noise - self.coef @ self.design
        self.scores = np.where(self.residuals > 0, self.above, -self.below)

    def falls(self) -> tuple[Array, Array]:
        """Return how fast the loss falls up and down each edge, and their lengths."""
        pulls = self.edges[:, : self.size] @ (self.design @ self.scores)
        unit = self.edges[:, self.size :]
        lengths = np.sqrt(np.einsum("ij,ij->i", unit, unit))
        return np.array([pulls, -pulls]) - self.costs, lengths

    def move(self, edge: int, downward: int, fall: float) -> bool:
        """Follow an edge until the loss stops falling. Return whether it has an end."""
        direction = self.edges[edge, : self.size] * (1 - 2 * downward)
        rises = direction @ self.design
        basic = self.rows[self.rows >= 0]
        self.residuals[basic] = np.inf
        if not self.residuals.all():  # Rounding has undone the jitter of tied rows.
            is_zero = self.residuals == 0
            side = np.where(self.scores[is_zero] > 0, 1.0, -1.0)
            self.residuals[is_zero] = side * _ROUNDING**2 * (self.y_size or 1.0)
        nearness = rises / self.residuals
        crossed = self._crossed(nearness, rises, fall)
        if not crossed.size:
            self.residuals[basic] = 0.0
            return False
        row, freed = crossed[-1], self.rows[edge]
        length = 1 / nearness[row]
        self.coef += length * direction
        self.residuals -= length * rises
        self.residuals[basic] = 0.0
        self.scores[crossed] -= np.copysign(self.kinks[crossed], rises[crossed])
        if freed >= 0:
            self.residuals[freed] = length * (2 * downward - 1)
            self.scores[freed] = self.above[freed] if downward else -self.below[freed]
        self.residuals[row] = self.scores[row] = 0.0
        self.rows[edge] = row
        self.costs[:, edge] = self.below[row], self.above[row]
        at_row = self.edges[:, : self.size] @ np.asarray(self.design[:, row : row + 1])
        pivot = self.edges[edge] / at_row[edge]
        self.edges -= at_row * pivot
        self.edges[edge] = pivot
        return True

    def _crossed(self, nearness: Array, rises: Array, fall: float) -> Array:
        """Return the rows that the curve reaches, in order, up to the last."""
        n = count = nearness.size
        if n > _ROWS_SORTED:
            typical = max(float(abs(rises[::16]).mean()), 1e-100) * self.total_weight
            count = 16 + int(2 * n * min(fall / typical, 1.0))
        while True:
            if 2 * count >= n:
                rows = nearness.argsort()[::-1]
            else:
                rows = nearness.argpartition(n - count)[n - count :]
                rows = rows[nearness[rows].argsort()[::-1]]
            last = (self.kinks[rows] * abs(rises[rows])).cumsum().searchsorted(fall)
            if last < rows.size and nearness[rows[last]] > 0:
                return rows[: last + 1]
            if last < rows.size or rows.size == n:
                return rows[:0]
            count *= 8

    def lowers(self, edge: int, downward: int) -> bool:
        """Say whether an edge lowers the curve's mean, or else a coefficient."""
        direction = self.edges[edge, : self.size] * (1 - 2 * downward)
        changes = np.append(self.mean @ direction, direction * self.sizes)
        return bool(changes[(abs(changes) > 1e-9 * abs(changes).max()).argmax()] < 0)

    @cached_property
    def sizes(self) -> Array:
        return np.sqrt(squared_norms(self.design, None) / self.y.size)


def fit_simplex(programme: Programme, start: Array, target: float = np.nan) -> Solved:
    """Minimise the check loss by the simplex method, or stop once below ``target``.

    ``start`` holds the residuals of any nearby fit. Without a target,
    flat edges are followed too. So of all minimisers it returns the one whose mean
    over the rows is lowest, and of those, the one whose coefficients are least, in
    their order.
    """
    vertex = _Vertex(programme, start)
    flat_slope, rank = _FLAT * np.sqrt(vertex.total_weight), vertex.rows.size
    n, converged, n_steps = programme.y.size, False, 0
    while not converged and n_steps < programme.max_iter * (rank + 5):
        n_steps += 1
        if not rank or vertex.scores @ vertex.residuals < target:
            converged = True
            break
        falls, lengths = vertex.falls()
        slopes = falls / lengths
        downward, edge = divmod(int(slopes.argmax()), rank)
        if slopes[downward, edge] > flat_slope:
            fall = falls[downward, edge] - flat_slope * lengths[edge] / 2
            converged = not vertex.move(edge, downward, fall)
            continue
        converged = target > 0 or not any(
            vertex.lowers(k, down) and vertex.move(k, down, flat_slope * lengths[k])
            for down, k in np.argwhere(slopes > -flat_slope).tolist()
        )
    coef, is_basic = vertex.coef, vertex.rows >= 0
    edges, rows = vertex.edges[is_basic, : vertex.size], vertex.rows[is_basic]
    through = vertex.design[:, rows]
    for _ in range(2):  # The second pass restores digits that the steps have lost.
        coef = coef + (vertex.y[rows] - coef @ through) @ edges
    # A coefficient that is 0 but for rounding would make a bend where there is none.
    coef[abs(coef) * vertex.sizes < _ROUNDING * vertex.y_size] = 0.0
    residuals = vertex.y[:n] - coef @ programme.design
    loss = float(np.where(residuals > 0, programme.above, -programme.below) @ residuals)
    active = np.zeros(vertex.y.size, dtype=bool)
    active[rows] = True
    return Solved(coef, residuals, loss, n_steps, converged, active[n:])
