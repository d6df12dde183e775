"""The weighted least squares fit and its sandwich, with the bends at other positions.

The hinge at t differs from that at the estimate t_hat by

    (x - t)+ - (x - t_hat)+ = -(t - t_hat) ramp(x),

where the *ramp* is 0 left of both t and t_hat, 1 right of both, and linear between. As
t nears t_hat, it becomes the step 1{x > t_hat} of the Jacobian.

With the weights frozen at the best fit's, the model at t lies in the span of the best
fit's design and one ramp for each bend. So the Gram matrix and the meat of that design
and all candidate ramps give every such fit, without another pass over the rows. The
ramps, and the slopes that meet at those bends, are the moving variables of
``moving.py``. Any other bend keeps its step, which is a static variable.
"""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.level_sandwich import ScoreVariance, jacobian
from ctexpectile._inference.covariance.sandwich import stack_blocks
from ctexpectile._inference.intervals.moving import (
    common_covariance,
    orthonormalise,
    own_covariance,
)
from ctexpectile._inference.intervals.splines import spline_sums
from ctexpectile._inference.intervals.table import Covariance
from ctexpectile._result import SharedThresholdFit
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array


class Refits(NamedTuple):
    """The fits at m choices of thresholds, for each curve that shares those."""

    thresholds: Array  # (m, K)
    excess: Array  # the loss less the best fit's; infinite if a fit is not identified
    scale: Array  # the ratio of the score's robust variance to its information
    # For each curve, the last three fields of a `FitTable`.
    curves: list[tuple[Array, Covariance, Covariance]]


class _Level(NamedTuple):
    """One level's sums for N moving variables, with the static ones projected out."""

    gram: Array  # (N, N)
    norms: Array  # (N,): their sums of squares before the projection
    scores: Array  # (N,): their sums of w r
    influence: Array  # (N, P): the change of coordinates for one unit of each
    # (n_levels * N, P): the covariance of all levels' scores with the static error.
    with_common: Array
    common: Covariance


class _Solved(NamedTuple):
    """One level's fit at each of m choices, in that choice's k moving variables."""

    shift: Array  # b, of shape (m, k)
    basis: Array  # W, of shape (m, n_slopes, k)
    residual_ramps: Array  # Psi, of shape (m, n_moved, k)
    excess: Array  # (m,)
    score: Array  # U, of shape (m, n_moved)
    information: Array  # of U


class BendRefitter:
    """Refits a curve under the squared loss, with some of its bends moved.

    ``candidates`` holds the positions of each bend in ``moved``, starting with its
    estimate. ``estimated`` lists all the bends that have a step in the Jacobian.
    """

    def __init__(
        self,
        shared_fit: SharedThresholdFit,
        variances: list[ScoreVariance],
        estimated: list[int],
        moved: list[int],
        candidates: list[Array],
    ) -> None:
        levels, problem, fit = shared_fit
        shape, count, n_coef = problem.shape, fit.thresholds.size, fit.coef.shape[1]
        self._problem, self._fit, self._moved = problem, fit, moved
        self._positions = np.concatenate(candidates)
        self._firsts = np.cumsum([0, *map(len, candidates[:-1])])
        change_rows = shape.change_rows(count, n_coef)[moved]
        self._slopes = np.flatnonzero(change_rows.any(axis=0))
        self._to_changes = change_rows[:, self._slopes]
        self._changes = problem.slope_changes(fit)[:, moved]
        self._has_active_bounds = shape.sides(shape.split(fit.coef, count).slopes).any()

        derivatives = jacobian(problem, fit.thresholds, estimated)
        moving = np.append(self._slopes, n_coef + np.searchsorted(estimated, moved))
        static = np.delete(np.arange(len(derivatives)), moving)
        variances = [variances[level] for level in levels]
        spans = [Span(derivatives[static], each.curvatures) for each in variances]
        knots = np.union1d(self._positions, problem.sample.x[[0, -1]])
        bases = [span.basis for span in spans]
        shared = np.asarray(derivatives[moving])
        sums = spline_sums(problem.sample, variances, bases, shared, knots)

        # Each level's moving variables, less their regressions on its static basis.
        to_moving = self._in_splines(candidates, knots)
        projections = [
            np.hstack([-to_moving @ gram[len(basis) :, : len(basis)], to_moving])
            for basis, gram in zip(bases, sums.grams, strict=True)
        ]
        with_all = stack_blocks(projections) @ sums.meat
        self._meat = with_all @ stack_blocks(projections).T
        self._levels = []
        start = 0
        for span, projection, gram, scores in zip(
            spans, projections, sums.grams, sums.scores, strict=True
        ):
            n_static = len(span.basis)
            own = slice(start, start + n_static)
            start += len(gram)
            of_static = np.zeros((n_static, len(derivatives)))
            of_static[:, static] = span.factor.transform
            influence = projection[:, :n_static] @ of_static
            influence[np.arange(self._slopes.size), self._slopes] = 1.0
            whole = to_moving @ gram[n_static:, n_static:] @ to_moving.T
            loadings = projection[:, :n_static]
            level = _Level(
                gram=whole - loadings @ loadings.T,
                norms=whole.diagonal(),
                scores=projection @ scores,
                influence=influence,
                with_common=with_all[:, own] @ of_static,
                common=common_covariance(of_static, sums.meat[own, own]),
            )
            self._levels.append(level._replace(scores=self._centred_scores(level)))

    def _in_splines(self, candidates: list[Array], knots: Array) -> Array:
        """Write the slopes' variables and the ramps in those, the steps and splines.

        A linear spline's coefficients are its values at the knots. For a curve through
        a point, each ramp is taken less its value there.
        """
        estimates = self._fit.thresholds[self._moved].repeat([*map(len, candidates)])
        lows = np.minimum(estimates, self._positions)[:, None]
        widths = abs(self._positions - estimates)[:, None]

        def ramps(x: Array) -> Array:
            return np.asarray(
                (x - lows).clip(0.0, widths) / np.where(widths, widths, 1)
            )

        at_pivot = ramps(np.array(self._problem.shape.pivots)).sum(1, keepdims=True)
        steps = (widths == 0) * np.eye(len(candidates)).repeat(
            [*map(len, candidates)], axis=0
        )
        of_ramps = np.hstack([steps, ramps(knots) - at_pivot])
        return stack_blocks([np.eye(self._slopes.size), of_ramps])

    def _centred_scores(self, level: _Level) -> Array:
        """Return scores that are orthogonal to the design, even at a constrained fit.

        Every refit then starts from the fit that was reported. With active bounds, they
        are the gradient of the Lagrangian.
        """
        slopes, scores = slice(self._slopes.size), level.scores.copy()
        if self._has_active_bounds:
            scores[slopes] = 0.0
        grams, norms = level.gram[None, slopes, slopes], level.norms[None, slopes]
        (root,), _ = orthonormalise(grams, norms)
        return np.asarray(
            scores - level.gram[:, slopes] @ root.T @ root @ scores[slopes]
        )

    def _solve(self, level: int, columns: Array, distances: Array) -> _Solved:
        """Fit one level, given each choice's moving variables and its t - t_hat.

        Let A be the Gram matrix of those variables, and g their sums of w r. A ramp's
        coefficient is -(t - t_hat) times the slope change, so the slopes span a part of
        those variables, with an orthonormal basis W. Let m be the change that moving
        the bends makes by itself. Then

            b = m + W' W (g - A m)        is the change in the coefficients,
            b' A b - 2 b' g               is the excess loss,
            Psi = (I - A W' W)[ramps]     is the ramps with the model projected out,
            U = (g - A b)[ramps]          is the score for the bends, and
            Psi A Psi'                    is its information.
        """
        sums, n_slopes = self._levels[level], self._slopes.size
        gram, scores = _submatrices(sums.gram, columns), sums.scores[columns]
        model = np.empty((len(columns), n_slopes, columns.shape[1]))
        model[..., :n_slopes] = np.eye(n_slopes)
        model[..., n_slopes:] = -self._to_changes.T * distances[:, None]
        norms = _times(model**2, sums.norms[columns])
        root, ranks = orthonormalise(model @ gram @ _transposed(model), norms)
        basis = root @ model
        moved = np.zeros(columns.shape)
        moved[:, n_slopes:] = -distances * self._changes[level]
        steps = _times(basis, scores - _times(gram, moved))
        shift = moved + _times(_transposed(basis), steps)
        remaining = scores - _times(gram, shift)
        excess = -np.einsum("mk,mk->m", shift, scores + remaining)
        loadings = gram[:, n_slopes:] @ _transposed(basis)
        residual_ramps = np.eye(columns.shape[1])[n_slopes:] - loadings @ basis
        # The best fit always counts. If a slope of it is not identified, as under
        # separation, the sandwich says which quantities that leaves without a variance.
        is_identified = (ranks == n_slopes) | ~distances.any(axis=1)
        return _Solved(
            shift=shift,
            basis=basis,
            residual_ramps=residual_ramps,
            excess=np.where(is_identified, excess, np.inf),
            score=remaining[:, n_slopes:],
            information=gram[:, n_slopes:, n_slopes:]
            - loadings @ _transposed(loadings),
        )

    def _standard_score(
        self, solved: list[_Solved], columns: Array, meat: Array
    ) -> tuple[Array, Array, Array]:
        """Return u, the map from all levels' sums of w r to u, and the scale of D(t).

        Levels that share bends add their U, each in proportion to its slope change.
        Then u is that sum, standardised by its robust covariance. The scale is
        U' inv(information) U / u' u.
        """
        largest = abs(self._changes).max(axis=0)
        ratios = np.where(largest > 0, self._changes / np.where(largest, largest, 1), 1)
        ramps, maps = columns[:, self._slopes.size :], []
        score, norms = np.zeros((2, *ramps.shape))
        information = np.zeros_like(solved[0].information)
        for fit, sums, weight, ratio in zip(
            solved, self._levels, self._problem.level_weights, ratios, strict=True
        ):
            score += weight * ratio * fit.score
            information += weight * np.outer(ratio, ratio) * fit.information
            norms += weight * ratio**2 * sums.norms[ramps]
            maps.append(weight * ratio[:, None] * fit.residual_ramps)
        # A ramp in the model's span has no score, so this root may lack rank.
        root = orthonormalise(information, norms)[0]
        score, to_score = _times(root, score), root @ np.concatenate(maps, axis=2)
        covariance = to_score @ meat @ _transposed(to_score)
        sizes = covariance.trace(axis1=1, axis2=2)[:, None].repeat(largest.size, axis=1)
        root = orthonormalise(covariance, sizes)[0]
        standard = _times(root, score)
        chi_square = (standard**2).sum(axis=1)
        scale = (score**2).sum(axis=1) / np.where(chi_square > 0, chi_square, np.inf)
        return standard, root @ to_score, scale

    def at(self, choices: Array, *, is_conditional: bool = True) -> Refits:
        """Return the fits at each row of indices into the bends' candidates.

        Unless ``is_conditional``, C is taken as 0. It is also 0 under active bounds,
        since the score then includes their misfit.
        """
        fit, n_slopes = self._fit, self._slopes.size
        ramps = self._firsts + choices
        thresholds = np.tile(fit.thresholds, (len(choices), 1))
        thresholds[:, self._moved] = self._positions[ramps]
        distances = (thresholds - fit.thresholds)[:, self._moved]
        slopes = np.tile(np.arange(n_slopes), (len(choices), 1))
        columns = np.hstack([slopes, n_slopes + ramps])
        levels, size = range(len(self._levels)), columns.shape[1]
        solved = [self._solve(level, columns, distances) for level in levels]
        n_moving = n_slopes + self._positions.size
        every = np.hstack([level * n_moving + columns for level in levels])
        meat = _submatrices(self._meat, every)
        u, to_u, scale = self._standard_score(solved, columns, meat)
        if self._has_active_bounds or not is_conditional:
            u, to_u = u[:, :0], to_u[:, :0]
        curves = []
        for level, (shift, basis, *_), sums in zip(
            levels, solved, self._levels, strict=True
        ):
            own = slice(level * size, (level + 1) * size)
            of_columns, with_common = sums.influence[columns], sums.with_common[every]
            influence = basis @ of_columns
            with_z = meat[:, :, own] @ _transposed(basis)
            with_score = to_u @ with_common + to_u @ with_z @ influence
            change = shift[:, None] @ of_columns - u[:, None] @ with_score
            directions, weights = own_covariance(
                influence,
                basis @ with_z[:, own],
                basis @ with_common[:, own],
                with_score,
            )
            coordinates = change[:, 0]
            coordinates[:, : fit.coef.shape[1]] += fit.coef[level]
            coordinates, directions = self._problem.shape.same_lines(
                fit.thresholds, thresholds, coordinates, directions
            )
            curves.append((coordinates, sums.common, Covariance(directions, weights)))
        excess = np.dot(self._problem.level_weights, [each.excess for each in solved])
        return Refits(thresholds, excess, scale, curves)


def _submatrices(matrix: Array, indices: Array) -> Array:
    """Return the square submatrix for each row of indices."""
    return matrix.take(indices[:, :, None] * len(matrix) + indices[:, None, :])


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("mij,mj->mi", matrices, vectors))


def _transposed(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))
