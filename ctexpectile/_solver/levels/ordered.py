"""Non-crossing expectile curves: the least summed loss at given thresholds.

The distance from one level's curve up to the next is

    d(x, z) = f(x) + delta' z,

where f is linear between the two curves' thresholds, and delta is the difference of
their covariates' effects. It must not be negative where there are data: at each
covariate pattern z, over that pattern's range of x (see ``patterns.py``). There d is
least at an end of the range or at a threshold inside it. So the order is a finite set
of linear inequalities in the coefficients, as are any bounds on the slopes.

The loss is convex and piecewise quadratic, and is minimised by constrained IRLS:

- With the weights frozen, each level takes its unconstrained Newton step.
- The result is projected onto the constraints, in the metric of the Hessian. That
  quadratic programme is a least-distance problem, solved by non-negative least squares.
- There may be a pattern for every row, so constraints are generated as needed: each
  pair's most violated pattern joins the working set, until none is violated.

The Lagrange multipliers give the gradient in the thresholds, for ``noncrossing.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from ctexpectile._model.matrix import Matrix
from ctexpectile._solver.als import ExpectileLoss, newton_tolerance
from ctexpectile._solver.levels.patterns import Patterns, patterns_of
from ctexpectile._solver.linalg import least_distance
from ctexpectile._solver.newton import Step, damped_newton
from ctexpectile._solver.problem import Problem
from ctexpectile._typing import Array

Constraint = tuple[int, int]  # the lower level of a pair, and a pattern's index

# Rounds of constraint generation in one projection, as a safeguard. Each costs a pass
# over the patterns. Past it, lifting the curves removes any crossing, at some loss.
_MOST_ROUNDS = 500


@dataclass(frozen=True)
class OrderedFit:
    """Ordered curves, with one entry per level along each first axis."""

    thresholds: Array
    coef: Array
    residuals: Array
    losses: Array
    loss: float
    gradient: Array  # of the constrained loss, in the thresholds
    binding: Array  # whether a level and the next have an active constraint
    constraints: tuple[Constraint, ...]  # the active set, for a warm start
    converged: bool


class OrderedCurves:
    """The levels' problem, under the constraint that no curves cross at the data."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        sample = problem.sample
        self._slack = sample.rounding + 1e-11 * float(abs(sample.y).max())

    @cached_property
    def _patterns(self) -> Patterns:
        return patterns_of(self.problem.sample)

    def _points(self, thresholds: Array, constraint: Constraint) -> tuple[Array, Array]:
        """Return the x values to constrain, and which thresholds are among them.

        The pair's thresholds inside the pattern's range come first, and then its ends.
        """
        lower, pattern = constraint
        low, high = self._patterns.low[pattern], self._patterns.high[pattern]
        pair = thresholds[lower : lower + 2]
        inside = (low < pair) & (pair < high)
        ends = [low, high] if low < high else [low]
        return np.concatenate([pair[inside], ends]), inside

    def _rows(self, thresholds: Array, constraint: Constraint) -> Array:
        """Return the constraint's rows A, for which d = A @ [all coefficients, 1].

        The last column is the part of d that fixed slopes contribute.
        """
        lower, pattern = constraint
        points, _ = self._points(thresholds, constraint)
        z = self._patterns.z[:, pattern, None]
        shape, origin = self.problem.shape, self.problem.sample.origin
        below, above = (
            shape.design(points, z, each, origin).T
            for each in thresholds[lower : lower + 2]
        )
        rows = np.zeros((points.size, len(thresholds), below.shape[1]))
        rows[:, lower] = -below
        rows[:, lower + 1] = above
        constants = np.zeros(points.size)
        for sign, each in zip((-1, 1), thresholds[lower : lower + 2], strict=True):
            constants += sign * shape.offset(points, each, origin)
        return np.column_stack([rows.reshape(points.size, -1), constants])

    def _bound_rows(self, box: Array, n_levels: int) -> Array:
        """Return constraint rows for each slope's distance from each finite bound.

        They have the same columns as those of ``_rows``.
        """
        low, high = np.tile(box, n_levels)
        identity = np.eye(low.size)
        rows = np.vstack(
            [np.column_stack([identity, -low]), np.column_stack([-identity, high])]
        )
        return rows[np.isfinite(rows[:, -1])]

    def _distance_in_x(self, thresholds: Array, coef: Array, x: Array) -> Array:
        """Return f(x), the part of the distance between two curves that x makes.

        ``thresholds`` and ``coef`` are those of a pair of neighbouring levels.
        """
        shape, origin = self.problem.shape, self.problem.sample.origin
        of_x = coef[:, : coef.shape[1] - len(self.problem.sample.z)]
        below, above = (
            shape.curve(
                x, np.empty((0, x.size)), thresholds[level], origin, of_x[level]
            )
            for level in range(2)
        )
        return above - below

    def _distance_in_z(self, thresholds: Array, coef: Array, z: Matrix) -> Array:
        """Return delta' z, the covariates' part of the distance between two curves."""
        effects = self.problem.shape.split(coef, thresholds.shape[1]).effects
        return (effects[1] - effects[0]) @ z

    def _least_distances(self, thresholds: Array, coef: Array) -> Array:
        """Return two curves' least distance d, over each pattern's range of x."""
        patterns = self._patterns
        f = partial(self._distance_in_x, thresholds, coef)
        least = f(patterns.low)
        if patterns.wide.size:
            low, high = patterns.low[patterns.wide], patterns.high[patterns.wide]
            rest = f(high)
            for point, value in zip(
                thresholds.flat, f(thresholds.ravel()), strict=True
            ):
                inside = (low < point) & (point < high)
                np.minimum(rest, value, out=rest, where=inside)
            least[patterns.wide] = np.minimum(least[patterns.wide], rest)
        return least + self._distance_in_z(thresholds, coef, patterns.z)

    def _worst(self, thresholds: Array, coef: Array) -> dict[Constraint, float]:
        """Return each pair's most violated pattern, with the least distance there."""
        worst = {}
        for lower in range(len(thresholds) - 1):
            pair = slice(lower, lower + 2)
            distances = self._least_distances(thresholds[pair], coef[pair])
            pattern = int(distances.argmin())
            worst[lower, pattern] = float(distances[pattern])
        return worst

    def _cross(self, thresholds: Array, coef: Array) -> bool:
        """Say whether a pair of curves cross by more than rounding."""
        sample = self.problem.sample
        # The bound min f + min delta' z settles most pairs without grouping the rows.
        points = np.append(thresholds, sample.x[[0, -1]])
        bound = self._distance_in_x(thresholds, coef, points).min()
        bound += self._distance_in_z(thresholds, coef, sample.z).min()
        if bound >= -self._slack:
            return False
        return bool(self._least_distances(thresholds, coef).min() < -self._slack)

    def crossings(self, thresholds: Array, coef: Array) -> Array:
        """Say which neighbouring curves cross where there are data."""
        pairs = [slice(lower, lower + 2) for lower in range(len(thresholds) - 1)]
        return np.array([self._cross(thresholds[pair], coef[pair]) for pair in pairs])

    def moved_apart(
        self, thresholds: Array, coef: Array, moves: Array, downward: Array
    ) -> Array:
        """Return percentile curves' ``moves``, enlarged until no curves cross.

        ``moves`` are added to ``coef``. The lowest curve that was not moved
        ``downward`` stays where it is. The others' heights are shifted away from it.
        """
        lifts = _lifts(self._worst(thresholds, coef + moves))
        unmoved = ~(moves.any(axis=1) & downward)
        moves = moves.copy()
        moves[:, 0] += lifts - lifts[unmoved.argmax() if unmoved.any() else -1]
        return moves

    def solve(self, thresholds: Array, start: OrderedFit | None = None) -> OrderedFit:
        """Return the best non-crossing curves at these thresholds.

        It takes damped Newton steps, each projected onto the constraints. ``start``
        supplies the first IRLS weights and the first working set.
        """
        problem = self.problem
        if start is None:
            fits = [problem.level(i).solve(each) for i, each in enumerate(thresholds)]
            residuals = np.array([fit.residuals[0] for fit in fits])
        else:
            residuals = start.residuals
        constraints = start.constraints if start else ()
        rows = {each: self._rows(thresholds, each) for each in constraints}
        objective = _OrderedLoss(
            problem, thresholds, residuals, partial(self._project, thresholds, rows)
        )
        minimum = damped_newton(
            objective,
            objective.origin,
            tol=newton_tolerance(problem.tol, problem.taus),
            floor=problem.sample.loss_floor,
            max_iter=problem.max_iter,
        )
        active = {c: each for c, each in objective.multipliers.items() if each.any()}
        # Curves through one point cannot be lifted, and may have no ordered fit.
        feasible = problem.shape.through is None or (
            min(self._worst(thresholds, minimum.coef).values()) >= -100 * self._slack
        )
        scores = objective.level_weights[:, None] * [
            each.scores for each in objective.levels
        ]
        return OrderedFit(
            thresholds,
            minimum.coef,
            np.array([each.residuals for each in objective.levels]),
            objective.losses,
            minimum.loss if feasible else np.inf,
            self._gradient(thresholds, minimum.coef, scores, active),
            np.isin(np.arange(len(thresholds) - 1), [lower for lower, _ in active]),
            tuple(active),
            minimum.converged,
        )

    def _project(
        self, thresholds: Array, rows: dict[Constraint, Array], free: Array, root: Array
    ) -> tuple[Array, dict[Constraint, Array]]:
        """Return the nearest ordered coefficients, and the Lagrange multipliers.

        ``free`` is the unconstrained Newton point, and inv(H) = root' root. So the
        point ``free + u @ root`` raises the quadratic model of the loss by u'u, which
        is minimised. ``rows`` is the working set, and gains the patterns found
        violated.
        """
        shape = self.problem.shape
        count = thresholds.shape[1]
        box = shape.box(count, free.shape[1])
        bound_rows = [] if box is None else [self._bound_rows(box, len(free))]
        coef = free
        multipliers = {}
        for _ in range(_MOST_ROUNDS):
            if rows or bound_rows:
                stacked = np.vstack([*rows.values(), *bound_rows])
                step, dual = least_distance(
                    stacked[:, :-1] @ root.T, -stacked @ np.append(free, 1.0)
                )
                coef = free + (step @ root).reshape(free.shape)
                cuts = np.cumsum([len(each) for each in rows.values()], dtype=int)
                *of_order, of_bounds = np.split(dual, cuts)
                multipliers = dict(zip(rows, of_order, strict=True))
                if box is not None:
                    coef = _on_bounds(coef, bound_rows[0][of_bounds > 0]).clip(*box)
            worst = self._worst(thresholds, coef)
            new = [
                c
                for c, least in worst.items()
                if least < -self._slack and c not in rows
            ]
            if not new:
                break
            rows.update({each: self._rows(thresholds, each) for each in new})
        # Lifting the upper curves removes whatever overlap the solver has left.
        parts = shape.split(coef, count)
        lifted = parts._replace(height=parts.height + _lifts(worst))
        return shape.join(lifted), multipliers

    def _gradient(
        self,
        thresholds: Array,
        coef: Array,
        scores: Array,
        active: dict[Constraint, Array],
    ) -> Array:
        """Differentiate the Lagrangian in the thresholds (the envelope theorem).

        It is L - sum of m d(x, z), over the constrained points with multipliers m.
        Moving t by e adds -(slope change) e to its curve beyond t. A point that sits on
        t moves too, which adds f'(x) e to d. The ends of a range stay where they are.
        So does the curve at a point that it must pass through.
        """
        x = self.problem.sample.x
        count = thresholds.shape[1]
        slopes = self.problem.shape.split(coef, count).slopes
        changes = np.diff(slopes)
        pivots = self.problem.shape.pivots
        passed = 1.0 * (pivots[0] > thresholds) if pivots else np.zeros_like(thresholds)
        gradient = -2 * changes * passed * scores.sum(axis=1, keepdims=True)
        for (level, k), cut in np.ndenumerate(x.searchsorted(thresholds, "right")):
            gradient[level, k] += 2 * changes[level, k] * scores[level, cut:].sum()
        for constraint, multipliers in active.items():
            lower, _ = constraint
            points, inside = self._points(thresholds, constraint)
            for level, sign in ((lower, -1.0), (lower + 1, 1.0)):
                beyond = points > thresholds[level, :, None]
                steps = beyond - passed[level, :, None]
                gradient[level] += sign * changes[level] * (steps @ multipliers)
                tilt = sign * multipliers * slopes[level, beyond.sum(axis=0)]
                gradient[lower : lower + 2][inside] -= tilt[: inside.sum()]
        return gradient


class _OrderedLoss:
    """The levels' summed loss, whose Newton steps end on ordered curves."""

    def __init__(
        self,
        problem: Problem,
        thresholds: Array,
        residuals: Array,
        project: Callable[[Array, Array], tuple[Array, dict[Constraint, Array]]],
    ) -> None:
        sample = problem.sample
        designs = [problem.design(each) for each in thresholds]
        self.levels = [
            ExpectileLoss(design, problem.response(each), sample.weights, tau, start)
            for design, each, tau, start in zip(
                designs, thresholds, problem.taus, residuals, strict=True
            )
        ]
        self.origin = np.zeros((len(designs), len(designs[0])))
        self.level_weights = np.array(problem.level_weights)
        self.losses = np.full(len(designs), np.inf)
        self.multipliers: dict[Constraint, Array] = {}
        self._project = project

    def step(self, coef: Array) -> Step:
        free = coef.copy()
        gradients = np.empty_like(coef)
        roots = []
        for level, level_weight in enumerate(self.level_weights):
            factor, gradient = self.levels[level].quadratic()
            free[level] += factor.solve(gradient)
            gradients[level] = level_weight * gradient
            roots.append(factor.transform / np.sqrt(level_weight))
        target, self.multipliers = self._project(free, block_diag(*roots))
        direction = target - coef
        # The quadratic falls by 2 g'd - d'H d, which is at most this.
        return Step(direction, 2 * float(np.sum(gradients * direction)), True)

    def move_to(self, coef: Array) -> tuple[float, bool]:
        outcomes = list(map(ExpectileLoss.move_to, self.levels, coef))
        self.losses = np.array([loss for loss, _ in outcomes])
        return float(self.losses @ self.level_weights), all(
            same for _, same in outcomes
        )


def _lifts(worst: dict[Constraint, float]) -> Array:
    """Return how far each curve must rise for none to be below the one before."""
    return np.maximum(-np.array([0.0, *worst.values()]), 0.0).cumsum()


def _on_bounds(coef: Array, binding_rows: Array) -> Array:
    """Put the coefficients whose bounds are active exactly on them."""
    rows, columns = binding_rows[:, :-1].nonzero()
    exact = coef.copy()
    exact.flat[columns] = -binding_rows[rows, -1] * binding_rows[rows, columns]
    return exact
