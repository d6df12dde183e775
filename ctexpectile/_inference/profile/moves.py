"""The fit and its sandwich at other thresholds, from one pass over the rows.

Profile intervals need the fit at many thresholds t near the estimate t_hat. Each such
choice of t is a *move*. Its hinge differs from the estimate's by

    (x - t)+ - (x - t_hat)+ = -(t - t_hat) ramp(x),

where the *ramp* is 0 left of both t and t_hat, 1 right of both, and linear between. As
t nears t_hat, it becomes the step 1{x > t_hat} of the Jacobian.

With the IRLS weights w frozen at the best fit's, the model at t is weighted least
squares within the span of the best fit's design and one ramp for each threshold. So the
Gram matrix and the meat of that design and all candidate ramps give every such fit, and
its sandwich, without another pass over the rows.

The intercept and the covariates do not depend on t. These *static* variables are
projected out first, as in the Frisch-Waugh-Lovell theorem. The *moving* variables are
the residuals on them of the slopes' variables and the ramps.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ctexpectile._inference.dependence import dependence_of
from ctexpectile._inference.dependence.interface import correlations
from ctexpectile._inference.level_sandwich import ScoreVariance
from ctexpectile._inference.sandwich import stack_blocks
from ctexpectile._matrix import Matrix, stacked
from ctexpectile._result import SharedThresholdFit
from ctexpectile._solver.linalg import Span, weighted_gram
from ctexpectile._typing import Array

# An eigenvalue of a Gram matrix, scaled by its variables' norms, counts as 0 below
# this. A smaller value keeps more nearly collinear fits, and magnifies their rounding.
_NEGLIGIBLE = 1e-11


def ramps(x: Array, starts: Array, ends: Array) -> Array:
    """Return the ramp between each pair of positions, one to a row.

    Between equal positions it is a step, which is 1/2 at that position.
    """
    low = np.minimum(starts, ends)[:, None]
    width = abs(ends - starts)[:, None]
    climb = (x - low).clip(0.0, width) / np.where(width > 0, width, np.inf)
    for step in (width[:, 0] == 0).nonzero()[0]:
        climb[step] = np.heaviside(x - low[step], 0.5)
    return climb


class _Sums(NamedTuple):
    """One level's part of the table."""

    root: Array  # makes the static variables orthonormal
    loadings: Array  # of the moving variables on those
    gram: Array  # of the moving variables
    norms: Array  # their squared norms before the projection
    scores: Array  # their sums of w r
    changes: Array  # the best fit's slope changes

    def with_static(self, far: Array, kept: Array) -> tuple["_Sums", Array]:
        """Make some moving variables static, and keep some others.

        Also return the map from the old static, far and kept variables to the new.
        """
        root = _inverse_root(self.gram[np.ix_(far, far)][None], self.norms[None, far])
        root_far = root[0][0].T
        loadings = root_far @ self.gram[np.ix_(far, kept)]
        whole_root = stack_blocks([self.root, root_far])
        n_static, n_given = self.root.shape
        whole_root[n_static:, :n_given] = (
            -root_far @ self.loadings[:, far].T @ self.root
        )
        to_new = stack_blocks([np.eye(n_static), root_far, np.eye(kept.size)])
        of_far = slice(n_static, n_static + far.size)
        to_new[of_far.stop :, of_far] = -loadings.T @ root_far
        sums = _Sums(
            whole_root,
            np.vstack([self.loadings[:, kept], loadings]),
            self.gram[np.ix_(kept, kept)] - loadings.T @ loadings,
            self.norms[kept],
            self.scores[kept],
            self.changes,
        )
        return sums, to_new


class MovedLevel(NamedTuple):
    """One level's fit at each choice of thresholds, in that choice's variables."""

    shift: Array  # the fit, less the best fit
    inverse: Array  # the inverse Hessian
    meat: Array
    cross_meat: Array  # between the static variables and these
    static_with_score: Array  # the covariance of the former's sums of w r with u
    moving_with_score: Array  # and that of the latter's


@dataclass(frozen=True)
class Moves:
    """Fits at other thresholds, with one entry for each along every first axis.

    ``score`` is u, the standardised score for the thresholds: the sums of w r times
    each ramp at that fit, transformed to unit covariance. It is 0 at a smooth minimum
    of the profile loss, and grows as the thresholds leave it.
    """

    choices: Array  # a position in the table's places, for each threshold
    columns: Array  # the moving variables that it uses
    excess: Array  # its loss, less the best fit's; infinite if it is not identified
    scale: Array  # the ratio of the score's robust variance to its information
    score: Array  # u
    levels: list[MovedLevel]

    def __getitem__(self, kept: Array) -> "Moves":
        levels = [MovedLevel(*(part[kept] for part in each)) for each in self.levels]
        parts = (self.choices, self.columns, self.excess, self.scale, self.score)
        choices, columns, excess, scale, score = (part[kept] for part in parts)
        return Moves(choices, columns, excess, scale, score, levels)

    @staticmethod
    def joined(parts: list["Moves"]) -> "Moves":
        if len(parts) == 1:
            return parts[0]
        levels = [
            MovedLevel(*map(np.concatenate, zip(*of_level, strict=True)))
            for of_level in zip(*(part.levels for part in parts), strict=True)
        ]
        choices, columns, excess, scale, score = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("choices", "columns", "excess", "scale", "score")
        )
        return Moves(choices, columns, excess, scale, score, levels)


class MoveTable:
    """The Gram matrices, score sums and meat for each threshold's candidates.

    ``places`` lists the candidates of each threshold, starting with its estimate. They
    are stored end to end, and ``firsts`` holds the position of each estimate.
    """

    def __init__(
        self,
        shared_fit: SharedThresholdFit,
        score_variances: list[ScoreVariance],
        places: list[Array],
        estimated: list[int],
    ) -> None:
        _, problem, fit = shared_fit
        self._problem = problem
        self._fit = fit
        count = fit.thresholds.size
        sizes = [each.size for each in places]
        self.places = np.concatenate(places)
        self.firsts = np.cumsum([0, *sizes[:-1]])
        self._owners = np.arange(count).repeat(sizes)
        self._starts = fit.thresholds[self._owners]
        n_coef = fit.coef.shape[1]
        self.sloped = problem.shape.slope_positions(count)
        self.static = np.delete(np.arange(n_coef), self.sloped)
        # Row k turns the free slopes into the slope change at threshold k.
        self._to_changes = problem.shape.change_rows(count, n_coef)[:, self.sloped]
        slopes = problem.shape.split(fit.coef, count).slopes
        self._has_active_bounds = bool(problem.shape.sides(slopes).any())
        self._is_estimated = np.isin(range(count), estimated)
        self.near = range(count)  # the thresholds that move
        # For a window: the whole table, and its moving variables that stay and do not.
        self._part_of: tuple[MoveTable, Array, Array] | None = None
        self._accumulate([score_variances[level] for level in shared_fit.levels])

    def thresholds(self, choices: Array) -> Array:
        """Return all the thresholds, for each row of positions in ``places``."""
        thresholds = np.tile(self._fit.thresholds, (len(choices), 1))
        thresholds[:, self.near] = self.places[choices]
        return thresholds

    def window(self, near: range) -> Self:
        """Return the table in which only these thresholds move.

        The other thresholds' steps, and the slopes that do not meet at one of these,
        become static variables. They are at their best, so their scores are 0.
        """
        if near == self.near:
            return self
        is_near = np.isin(self.near, near)
        slopes, places = self._to_changes[near].any(axis=0), is_near[self._owners]
        steps = np.zeros(places.size, dtype=bool)
        steps[self.firsts] = self._is_estimated & ~is_near
        kept = np.flatnonzero(np.append(slopes, places))
        far = np.flatnonzero(np.append(~slopes, steps))
        part = copy(self)
        part.near, part._part_of = near, (self, kept, far)
        part.places, part._starts = self.places[places], self._starts[places]
        part.firsts = self.firsts[near] - self.firsts[near.start]
        part.sloped = self.sloped[slopes]
        part._to_changes = self._to_changes[near][:, slopes]
        part._is_estimated = self._is_estimated[near]
        part.sums, maps, rows = [], [], []
        for offset, sums in zip(self._offsets, self.sums, strict=True):
            own, to_own = sums.with_static(far, kept)
            part.sums.append(own._replace(changes=sums.changes[near]))
            maps.append(to_own)
            n_static = len(sums.root)
            rows.append(offset + np.r_[:n_static, n_static + far, n_static + kept])
        part._offsets = np.cumsum([0, *map(len, maps[:-1])])
        to_part, used = stack_blocks(maps), np.concatenate(rows)
        part._meat = to_part @ self._meat[np.ix_(used, used)] @ to_part.T
        return part

    def variables(
        self, design: Array, x: Array | None, less: Array | None, passed: Array | None
    ) -> tuple[Array, Array]:
        """Return the static and the moving variables, before any projection.

        The other arguments are as in ``Quantities``. Without ``x``, the ramps are 0.
        """
        if self._part_of is not None:
            whole, kept, far = self._part_of
            static, moving = whole.variables(design, x, less, passed)
            return np.vstack([static, moving[far]]), moving[kept]
        if x is None:
            moved = np.zeros((self.places.size, design.shape[1]))
        else:
            moved = self._ramps(x, slice(None))
        if less is not None:
            moved -= self._ramps(less, slice(None))
        if passed is not None:
            moved += passed.T[self._owners]
        return design[self.static], np.vstack([design[self.sloped], moved])

    def _ramps(self, x: Array, which: slice | Array) -> Array:
        """Return some of the ramps, less their value at any point that is fixed."""
        starts = self._starts[which]
        ends = self.places[which]
        values = ramps(x, starts, ends)
        for pivot in self._problem.shape.pivots:
            values -= ramps(np.array([pivot]), starts, ends)
        return values

    def _blocks(self, x: Array, sloped: Array, merge: bool) -> tuple[Array, Array]:
        """Return the moving variables at these rows, and the position of each in that.

        In a batch of rows that lies wholly to one side of a ramp's slope, the ramp
        equals its threshold's step. With ``merge`` such ramps are computed once, which
        saves most of the work on large samples.
        """
        low = np.minimum(self._starts, self.places)
        high = np.maximum(self._starts, self.places)
        distinct = (x.min() <= high) & (low <= x.max()) | (not merge)
        for pivot in self._problem.shape.pivots:
            distinct |= (low <= pivot) & (pivot <= high)
        distinct[self.firsts] = True
        rank = distinct.cumsum() - 1
        sources = np.where(distinct, rank, rank[self.firsts[self._owners]])
        needed = self._ramps(x, distinct)
        n_slopes = self.sloped.size
        positions = np.concatenate([np.arange(n_slopes), n_slopes + sources])
        return np.vstack([sloped, needed]), positions

    def _accumulate(self, score_variances: list[ScoreVariance]) -> None:
        """Sum the Gram matrices, the scores and the meat, in one pass over the rows.

        The meat covers every level's variables at once, since levels that share
        thresholds add their scores for them.
        """
        problem, fit = self._problem, self._fit
        x = problem.sample.x
        design = problem.design(fit.thresholds)
        weights = [each.curvatures for each in score_variances]
        raw_scores = [each.raw_scores for each in score_variances]
        static = design[self.static]
        spans = [Span(static, each) for each in weights]
        roots = [span.factor.transform for span in spans]
        sloped = np.asarray(design[self.sloped])
        n_moving = self.sloped.size + self.places.size
        sizes = [len(root) + n_moving for root in roots]
        grams = [np.zeros((size, size)) for size in sizes]
        totals = [np.zeros(size) for size in sizes]
        scores = [each.scores for each in score_variances]
        # A percentile curve's delta (see `calibration.py`) is two more variables of the
        # meat. `with_deltas` then adds (sum of a d) delta to each other variable a.
        deltas = {
            k: x.calibrated for k, x in enumerate(score_variances) if x.calibrated
        }
        for level, each in deltas.items():
            scores += [scores[level], each.indicators]
        self._offsets = np.cumsum([0, *sizes[:-1]])
        with_deltas = np.eye(sum(sizes), sum(sizes) + 2 * len(deltas))
        meat = np.zeros((with_deltas.shape[1],) * 2)
        batches = dependence_of(problem.sample).batches(sum(sizes), scores)
        for rows, terms_of, stands_alone in batches:
            moving, positions = self._blocks(x[rows], sloped[:, rows], stands_alone)
            terms: list[Matrix] = []
            sources = []
            offset = 0
            delta_terms: list[Matrix] = []
            for level, root in enumerate(roots):
                variables = stacked([spans[level].basis[:, rows], moving])
                source = np.concatenate([np.arange(len(root)), len(root) + positions])
                w = weights[level][rows]
                grams[level] += weighted_gram(variables, w)[np.ix_(source, source)]
                totals[level] += (variables @ raw_scores[level][rows])[source]
                terms.append(terms_of(level, variables))
                sources.append(offset + source)
                offset += len(variables)
                if level in deltas:
                    each = deltas[level]
                    k = len(delta_terms)
                    own = self._offsets[level] + np.arange(sizes[level])
                    rates = variables @ each.rates[rows]
                    first = sum(sizes) + k
                    with_deltas[own, first : first + 2] += rates[source, None]
                    delta_terms += [
                        terms_of(len(roots) + k, each.loadings[None, rows]),
                        terms_of(len(roots) + k + 1, each.ones[None, rows]),
                    ]
            source = np.concatenate([*sources, offset + np.arange(len(delta_terms))])
            products = weighted_gram(stacked(terms + delta_terms), None)
            meat += products[np.ix_(source, source)]
        meat *= correlations(scores, sizes + [1] * (2 * len(deltas)))
        changes = problem.slope_changes(fit)
        self.sums = list(map(self._project, roots, grams, totals, changes))
        projection = stack_blocks(list(self._projections()))
        if deltas:
            projection = projection @ with_deltas
        self._meat = projection @ meat @ projection.T

    def _project(
        self, root: Array, gram: Array, totals: Array, changes: Array
    ) -> _Sums:
        """Partial the static variables out of one level's sums."""
        n_static = len(root)
        n_slopes = self.sloped.size
        loadings = gram[:n_static, n_static:]
        whole = gram[n_static:, n_static:]
        projected = whole - loadings.T @ loadings
        scores = totals[n_static:] - totals[:n_static] @ loadings
        # At a constrained fit the scores are not orthogonal to the design. Making them
        # so lets every move start from the fit that was reported.
        own = slice(n_slopes)
        if self._has_active_bounds:
            # This is the gradient of the Lagrangian, given the active bounds.
            scores[own] = 0.0
        inverse = _inverse(projected[None, own, own], whole.diagonal()[None, own])[0][0]
        scores = scores - projected[:, own] @ inverse @ scores[own]
        return _Sums(root, loadings, projected, whole.diagonal(), scores, changes)

    def _projections(self) -> Iterator[Array]:
        for sums in self.sums:
            n_static, n_moving = sums.loadings.shape
            projection = np.eye(n_static + n_moving)
            projection[n_static:, :n_static] = -sums.loadings.T
            yield projection

    def static_meat(self, level: int) -> Array:
        """Return the meat of one level's orthonormal static variables."""
        rows = self._static_rows(level)
        return self._meat[np.ix_(rows, rows)]

    def _static_rows(self, level: int) -> Array:
        return self._offsets[level] + np.arange(len(self.sums[level].root))

    def moves(self, choices: Array) -> Moves:
        """Fit the model at each row of positions in ``places``.

        For one choice and level, let A be the Gram matrix of the slopes' variables and
        the chosen ramps, and g their sums of w r. A ramp's coefficient is -(t - t_hat)
        times the slope change, so a matrix S maps the slopes to all the coefficients.
        With m the change that moving the thresholds alone makes,

            P = S inv(S' A S) S'          is the inverse Hessian,
            b = m + P (g - A m)           is the change in the coefficients,
            b' A b - 2 b' g               is the excess loss, and
            Psi = (I - P A)[:, ramps]     is the ramps with the model projected out.

        The score for the thresholds is U = (g - A b)[ramps]. It has the information
        Psi' A Psi, and the robust covariance Psi' Sigma Psi for the meat Sigma. Levels
        that share thresholds add these up. Then u is U standardised by that covariance,
        and ``scale`` is U' inv(information) U / u' u.
        """
        n_moves, count = choices.shape
        n_slopes = self.sloped.size
        columns = np.hstack(
            [np.tile(np.arange(n_slopes), (n_moves, 1)), n_slopes + choices]
        )
        distances = self.places[choices] - self._starts[choices]
        model = np.concatenate(
            [
                np.tile(np.eye(n_slopes), (n_moves, 1, 1)),
                -distances[..., None] * self._to_changes,
            ],
            axis=1,
        )
        # A level's score for a shared threshold is in proportion to its slope change.
        changes = np.array([sums.changes for sums in self.sums])
        largest = abs(changes).max(axis=0)
        relative_changes = np.where(
            largest > 0, changes / np.where(largest > 0, largest, 1), 1
        )
        relative_changes = relative_changes * self._is_estimated
        excess = np.zeros(n_moves)
        score = np.zeros((n_moves, count))
        information = np.zeros((n_moves, count, count))
        ramp_norms = np.zeros((n_moves, count))
        shifts = []
        inverses = []
        level_maps = []
        rows = []
        for level, sums in enumerate(self.sums):
            level_weight = self._problem.level_weights[level]
            relative = relative_changes[level]
            gram = _pick(sums.gram, columns, columns)
            norms = sums.norms[columns]
            model_norms = np.einsum("mi,mij->mj", norms, model**2)
            slopes_inverse, identified = _inverse(
                _transposed(model) @ gram @ model, model_norms
            )
            inverse = model @ slopes_inverse @ _transposed(model)
            # The thresholds move first, and then the slopes follow.
            moved = np.hstack(
                [np.zeros((n_moves, n_slopes)), -distances * sums.changes]
            )
            scores = sums.scores[columns]
            shift = moved + _times(inverse, scores - _times(gram, moved))
            remaining = scores - _times(gram, shift)
            excess -= level_weight * (shift * (scores + remaining)).sum(axis=1)
            excess[~identified] = np.inf
            psi = (np.eye(n_slopes + count) - inverse @ gram)[..., n_slopes:] * relative
            score += level_weight * relative * remaining[:, n_slopes:]
            information += level_weight * _transposed(psi) @ gram @ psi
            ramp_norms += level_weight * relative**2 * norms[:, n_slopes:]
            shifts.append(shift)
            inverses.append(inverse)
            level_maps.append(level_weight * psi)
            rows.append(self._offsets[level] + len(sums.root) + columns)
        every_row = np.hstack(rows)
        to_score = np.concatenate(level_maps, axis=1)
        # A ramp in the model's span has no score, so this inverse may lack rank.
        information_root = _inverse_root(information, ramp_norms)[0]
        to_score = to_score @ information_root
        score = _times(_transposed(information_root), score)
        meat = _pick(self._meat, every_row, every_row)
        with_score = meat @ to_score
        covariance = _transposed(to_score) @ with_score
        sizes = covariance.trace(axis1=1, axis2=2)[:, None].repeat(count, axis=1)
        whiten = _inverse_root(covariance, sizes)[0]
        standard = _times(_transposed(whiten), score)
        chi_square = (standard**2).sum(axis=1)
        scale = (score**2).sum(axis=1) / np.where(chi_square > 0, chi_square, np.inf)
        if self._has_active_bounds:
            # The score then includes the active bounds' misfit, so take C as 0.
            whiten[:] = 0.0
        to_score, with_score = to_score @ whiten, with_score @ whiten
        levels = []
        for level in range(len(rows)):
            own = slice(level * columns.shape[1], (level + 1) * columns.shape[1])
            cross = self._meat[self._static_rows(level)].T[every_row]
            levels.append(
                MovedLevel(
                    shifts[level],
                    inverses[level],
                    meat[:, own, own],
                    _transposed(cross[:, own]),
                    _transposed(cross) @ to_score,
                    with_score[:, own],
                )
            )
        return Moves(choices, columns, excess, scale, standard, levels)


def _pick(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return one submatrix for each pair of index lists."""
    return matrix.take(rows[:, :, None] * matrix.shape[1] + columns[:, None, :])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _inverse_root(matrices: Array, norms: Array) -> tuple[Array, Array]:
    """Return R with R R' a generalised inverse, and whether the rank is full."""
    sizes = np.sqrt(np.where(norms > 0, norms, 1.0))
    values, vectors = np.linalg.eigh(matrices / sizes[:, :, None] / sizes[:, None, :])
    kept = values > _NEGLIGIBLE
    roots = np.sqrt(np.where(kept, values, np.inf))
    return vectors / sizes[:, :, None] / roots[:, None, :], np.asarray(kept.all(axis=1))


def _inverse(matrices: Array, norms: Array) -> tuple[Array, Array]:
    root, full_rank = _inverse_root(matrices, norms)
    return root @ _transposed(root), full_rank


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
