"""One level's problem under any convex loss, and a bound for a cell of thresholds.

Take a cell from a to b, and a bend upward at some t in it. Outside the cell, that curve
is one with bends at a and at b whose three slopes ascend. Inside, it lies below the
middle segment, or *chord*, and above both outer lines. So each row inside counts twice:

- by how far y lies above the chord, with the weight for rows above;
- by how far y lies below the outer line of its own half of the cell, with the weight
  for rows below.

Together those are at most the row's true loss. Their least sum is a convex programme,
and bounds the loss at every t in the cell. A bend downward is the mirror image. With no
row inside, the bound is the cell's optimum.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctexpectile._model.matrix import dense_part
from ctexpectile._model.shape import Shape
from ctexpectile._solver.irls import Constraints, Programme, Solved, fit_irls
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.losses import SQUARED
from ctexpectile._solver.problem import GAP_END, Fit, Problem
from ctexpectile._typing import Array

# A first fit starts with mu this share of the way from y to its mean.
_SHRINKAGE = 0.1
# In the working least squares, a row's information is at least this share of the mean.
# The working residual, which is the score over the information, would else overflow.
_LEAST_INFORMATION = 1e-14


class Cell(NamedTuple):
    """The thresholds from ``low`` to ``high``, with a bend up (1) or down (-1)."""

    low: float
    high: float
    direction: int


class CellBound(NamedTuple):
    loss: float
    position: float  # where the two outer lines meet
    converged: bool


@dataclass(frozen=True)
class ConvexProblem(Problem):
    """The fitting problem at one level, under a convex loss other than the squared.

    It has the interface of ``Problem``, and can also bound the loss in a cell.
    """

    def _programme(self, shape: Shape, thresholds: Array) -> Programme:
        sample, (tau,) = self.sample, self.taus
        design = shape.design(sample.x, sample.z, thresholds, sample.origin)
        weights = 1.0 if sample.weights is None else sample.weights
        return Programme(
            sample.loss,
            design,
            shape.offset(sample.x, thresholds, sample.origin) + sample.link_offset,
            sample.y,
            tau * weights,
            (1 - tau) * weights,
            _slope_bounds(shape.box(thresholds.size, len(design)), len(design)),
            sample.size,
            sample.loss_floor,
            self.max_iter,
        )

    def _first_residuals(self) -> Array:
        y = self.sample.y
        return _SHRINKAGE * (y - np.average(y, weights=self.sample.weights))

    def _minimise(
        self, programme: Programme, start: Array, enough: float = -np.inf
    ) -> Solved:
        return fit_irls(programme, start, enough)

    def solve(self, thresholds: Array, start: Fit | None = None) -> Fit:
        programme = self._programme(self.shape, thresholds)
        first = self._first_residuals() if start is None else start.residuals[0]
        solved = self._minimise(programme, first)
        if start is not None and not solved.converged:
            return self.solve(thresholds)
        coef, (matrix, limits) = solved.coef, programme.constraints
        if limits.size:  # Rounding must not leave a slope just off its bound.
            on = solved.active | (matrix @ coef < limits)
            coef = np.where(matrix[on].any(axis=0), limits[on] @ matrix[on], coef)
        return Fit(
            thresholds,
            solved.loss * self.level_weights[0],
            np.array([solved.loss]),
            solved.converged,
            coef[None],
            (solved.residuals,),
            solved.n_iter,
        )

    def bound(self, others: Array, cell: Cell, near: Fit, enough: float) -> CellBound:
        """Return a lower bound on the loss with one threshold anywhere in a cell.

        The ``others`` stay fixed. Any value below ``enough`` is returned as soon as it
        is reached, and is no bound.
        """
        x, (low, high, direction) = self.sample.x, cell
        index, count = int(others.searchsorted(low)), others.size + 2
        outer = self.shape.segments(count - 1).bounds[index : index + 2][::direction]
        if outer[0][0] > outer[1][1]:  # The slopes' bounds forbid such a bend.
            return CellBound(np.inf, low, True)
        shape = self.shape.with_gap(index, count - 1)
        ends = np.concatenate([others[:index], [low, high], others[index:]])
        programme = self._programme(shape, ends)
        # The changes of slope at the cell's two ends, as `changes @ coef + fixed`.
        changes = shape.change_rows(count, len(programme.design))[index : index + 2]
        fixed = np.diff(shape.segments(count).known)[index : index + 2]
        matrix, limits = programme.constraints
        constraints = Constraints(
            np.vstack([matrix, direction * changes]),
            np.append(limits, -direction * fixed),
        )
        programme, start = (
            replace(programme, constraints=constraints),
            near.residuals[0],
        )
        inside = np.arange(x.searchsorted(low, "right"), x.searchsorted(high))
        if inside.size:
            # An outer line is the chord, less a change times the distance to its end.
            distances = np.array([x[inside] - low, high - x[inside]])
            is_left = distances[0] <= distances[1]
            distances *= [is_left, ~is_left]
            moves = -changes[:, shape.slope_indices(count)].T @ distances
            programme = _counted_twice(
                programme, inside, shape.slope_indices(count), moves, direction
            )
            if fixed.any():
                assert isinstance(programme.offset, np.ndarray)
                programme.offset[x.size :] -= fixed @ distances
            start = np.append(start, start[inside])
        (weight,) = self.level_weights
        solved = self._minimise(programme, start, enough / weight)
        at_low, at_high = abs(changes @ solved.coef + fixed) * ~solved.active[-2:]
        share = at_high / (at_low + at_high) if at_high else 0.0
        position = low if share < GAP_END else low + share * (high - low)
        position = high if share > 1 - GAP_END else min(position, high)
        return CellBound(solved.loss * weight, position, solved.converged)

    def curve(self, thresholds: Array, coef: Array) -> Array:
        """Return the linear predictor eta at the rows, for one level's coefficients."""
        sample = self.sample
        eta = self.shape.curve(sample.x, sample.z, thresholds, sample.origin, coef)
        return eta + sample.link_offset

    def row_losses(self, fit: Fit) -> list[Array]:
        sample, eta = self.sample, self.curve(fit.thresholds, fit.coef[0])
        residuals, deviances, *_ = sample.loss.at(sample.y, eta)
        return [np.where(residuals > 0, self.taus[0], 1 - self.taus[0]) * deviances]

    def evaluate(self, thresholds: Array, coef: Array) -> Fit:
        sample = self.sample
        residuals = sample.loss.at(sample.y, self.curve(thresholds, coef[0])).residuals
        fit = Fit(thresholds, np.nan, np.empty(0), True, coef, (residuals,), 0)
        loss = float(weigh(self.row_losses(fit)[0], sample.weights).sum())
        return replace(fit, loss=loss * self.level_weights[0], losses=np.array([loss]))

    def working_problem(self, fit: Fit | None) -> Problem:
        sample = self.sample
        if fit is None:
            eta = sample.loss.link(sample.y - self._first_residuals())
        else:
            eta = self.curve(fit.thresholds, fit.coef[0])
        rows = sample.loss.at(sample.y, eta)
        weights = rows.information.clip(_LEAST_INFORMATION * rows.information.mean())
        y = eta - sample.link_offset + rows.scores / weights
        working = self._least_squares(y, weights, self.taus[0])
        information = self._noise_information(rows.scores, weights)
        return replace(
            working, sample=replace(working.sample, noise_information=information)
        )

    def _noise_information(self, scores: Array, information: Array) -> Array | None:
        """Return what each row tells of the dispersion phi, if some tell little.

        A squared Pearson residual has the relative variance 2 + kappa, where a normal
        row's has 2. The excess kurtosis kappa is the family's, times phi over the row's
        weight. So a count whose mean is near 0 tells next to nothing: it is nearly
        always 0, whatever phi is.
        """
        sample = self.sample
        kurtosis = sample.loss.excess_kurtosis(information)
        if kurtosis is None:
            return None
        given, each = sample.row_weights, sample.observation_weights
        dispersion = given @ (each * scores**2) / (given @ information)
        return np.asarray(2 / (2 + kurtosis.clip(0.0) * dispersion / each))

    def _least_squares(self, y: Array, curvatures: Array, tau: float) -> Problem:
        sample = self.sample
        weights = weigh(curvatures, sample.weights)
        working = replace(
            sample,
            y=y,
            weights=weights,
            rounding=np.sqrt(sample.loss_floor / weights.sum()),
            loss=SQUARED,
            frequency=sample.repeats is not None,
            counts=sample.repeats,
        )
        return Problem(
            working, (tau,), self.shape, self.tol, self.max_iter, self.level_weights
        )


def _slope_bounds(box: Array | None, size: int) -> Constraints:
    if box is None:
        return Constraints(np.empty((0, size)), np.empty(0))
    limits = np.append(box[0], -box[1])
    finite = np.isfinite(limits)
    return Constraints(np.vstack([np.eye(size), -np.eye(size)])[finite], limits[finite])


def _counted_twice(
    programme: Programme, inside: Array, slopes: Array, moves: Array, direction: int
) -> Programme:
    """Return the programme with the rows inside a cell counted twice, for its bound.

    The copies are appended, with their slopes' variables moved. Each of the two counts
    only on one side of the curve.
    """
    n = programme.y.size
    rows = np.append(np.arange(n), inside)
    design = programme.design[:, rows]
    dense_part(design)[slopes, n:] += moves
    above, below, offset = (
        np.broadcast_to(each, n).take(rows)
        for each in (programme.above, programme.below, programme.offset)
    )
    of_chord, of_lines = (above, below)[::direction]
    of_chord[n:] = of_lines[inside] = 0.0
    return replace(
        programme,
        design=design,
        offset=offset,
        y=programme.y[rows],
        above=above,
        below=below,
    )
