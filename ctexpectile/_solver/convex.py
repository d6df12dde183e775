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

from ctexpectile._model.matrix import SplitMatrix, dense_part
from ctexpectile._model.shape import Shape
from ctexpectile._solver.irls import (
    Constraints,
    Programme,
    Solved,
    fit_irls,
    irls_start,
)
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.losses import SQUARED
from ctexpectile._solver.problem import GAP_END, Fit, Problem
from ctexpectile._solver.sample import Sample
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

    def _programme(self, shape: Shape, thresholds: Array, sample: Sample) -> Programme:
        """Return the programme at some thresholds, for these rows or for more."""
        (tau,) = self.taus
        design = shape.design(sample.x, sample.z, thresholds, self.sample.origin)
        offset = shape.offset(sample.x, thresholds, self.sample.origin)
        weights = 1.0 if sample.weights is None else sample.weights
        return Programme(
            sample.loss,
            design,
            offset + sample.link_offset,
            sample.y,
            tau * weights,
            (1 - tau) * weights,
            _slope_bounds(shape.box(thresholds.size, len(design)), len(design)),
            self.sample.size,
            self.sample.loss_floor,
            self.max_iter,
        )

    def _first_residuals(self) -> Array:
        y = self.sample.y
        return _SHRINKAGE * (y - np.average(y, weights=self.sample.weights))

    def start_at(self, fit: Fit | None) -> Array:
        """Return what the solver needs of a nearby fit, with a column for each row."""
        residuals = self._first_residuals() if fit is None else fit.residuals[0]
        return irls_start(self.sample.loss, self.sample.y, residuals)

    def _minimise(
        self, programme: Programme, start: Array, target: float = np.nan
    ) -> Solved:
        return fit_irls(programme, start, target)

    def solve(self, thresholds: Array, start: Fit | None = None) -> Fit:
        programme = self._programme(self.shape, thresholds, self.sample)
        solved = self._minimise(programme, self.start_at(start))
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

    def bound(
        self, others: Array, cell: Cell, start: Array, target: float = np.nan
    ) -> CellBound:
        """Return a lower bound on the loss with one threshold anywhere in a cell.

        The ``others`` stay fixed, and ``start`` is from ``start_at``. With a
        ``target``, only the side of that is sought. A value below it is then no bound.
        """
        x, (low, high, direction) = self.sample.x, cell
        index, count = int(others.searchsorted(low)), others.size + 2
        outer = self.shape.segments(count - 1).bounds[index : index + 2][::direction]
        if outer[0][0] > outer[1][1]:  # The slopes' bounds forbid such a bend.
            return CellBound(np.inf, low, True)
        shape = self.shape.with_gap(index, count - 1)
        ends = np.concatenate([others[:index], [low, high], others[index:]])
        inside = slice(x.searchsorted(low, "right"), x.searchsorted(high))
        programme = self._programme(shape, ends, _with_copies(self.sample, inside))
        # The changes of slope at the cell's two ends, as `changes @ coef + fixed`.
        changes = shape.change_rows(count, len(programme.design))[index : index + 2]
        fixed = np.diff(shape.segments(count).known)[index : index + 2]
        matrix, limits = programme.constraints
        constraints = Constraints(
            np.vstack([matrix, direction * changes]),
            np.append(limits, -direction * fixed),
        )
        programme = replace(programme, constraints=constraints)
        if programme.y.size > x.size:
            # An outer line is the chord, less a change times the distance to its end.
            distances = np.array([x[inside] - low, high - x[inside]])
            is_left = distances[0] <= distances[1]
            distances *= [is_left, ~is_left]
            moves = -changes[:, shape.slope_indices(count)].T @ distances
            programme = _counted_twice(
                programme, inside, shape.slope_indices(count), moves, direction
            )
            if fixed.any():
                shifts = np.append(np.zeros(x.size), fixed @ distances)
                programme = replace(programme, offset=programme.offset - shifts)
            start = np.concatenate([start, start[:, inside]], axis=1)
        (weight,) = self.level_weights
        solved = self._minimise(programme, start, target / weight)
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


def _with_copies(sample: Sample, rows: slice) -> Sample:
    """Return the sample with copies of some rows appended, and so no longer sorted."""

    def longer(values: Array) -> Array:
        return np.concatenate([values, values[..., rows]], axis=-1)

    z = sample.z
    if isinstance(z, SplitMatrix):
        z = replace(
            z, dense=longer(z.dense), codes=longer(z.codes), values=longer(z.values)
        )
    return replace(
        sample,
        x=longer(sample.x),
        z=longer(z) if isinstance(z, np.ndarray) else z,
        y=longer(sample.y),
        weights=None if sample.weights is None else longer(sample.weights),
        offset=None if sample.offset is None else longer(sample.offset),
    )


def _counted_twice(
    programme: Programme, inside: slice, slopes: Array, moves: Array, direction: int
) -> Programme:
    """Return the programme of a cell's bound, given one with copies of its rows.

    The copies have their slopes' variables moved. Each row and its copy then count only
    on one side of the curve.
    """
    size = programme.y.size
    copies = slice(size - moves.shape[1], None)
    dense_part(programme.design)[slopes, copies] += moves
    above, below = np.full(size, programme.above), np.full(size, programme.below)
    of_chord, of_lines = (above, below)[::direction]
    of_chord[copies] = of_lines[inside] = 0.0
    return replace(programme, above=above, below=below)
