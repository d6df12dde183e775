"""The fit with its thresholds moved, from sums over the rows that are computed once.

Moving a threshold from t_hat to t changes its hinge by -(t - t_hat) times a *ramp*,
which climbs from 0 to 1 between the two. As t nears t_hat, the ramp becomes the step.
With the weights w held at the best fit's, the model at any thresholds is therefore
least squares on the best fit's design and one ramp for each threshold. So a table of
their inner products gives each such fit, and its sandwich, without the rows.

The intercept and the covariates never move, and are projected out of everything first.
Below, the *moving* variables are what is left of the slopes' variables and the ramps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctexpectile._inference.dependence import dependence_of
from ctexpectile._inference.sandwich import ScoreVariance, stack_blocks
from ctexpectile._result import SharedThresholdFit
from ctexpectile._solver.linalg import weighted_gram, whitener
from ctexpectile._typing import Array

# A combination of variables with less than this share of their norms is taken for 0.
_NEGLIGIBLE = 1e-11


def ramps(x: Array, starts: Array, ends: Array) -> Array:
    """Return the ramp between each pair of positions, one to a row."""
    low = np.minimum(starts, ends)[:, None]
    width = abs(ends - starts)[:, None]
    climb = (x - low).clip(0.0, width) / np.where(width > 0, width, np.inf)
    for step in (width[:, 0] == 0).nonzero()[0]:
        climb[step] = np.heaviside(x - low[step], 0.5)
    return climb


class _Sums(NamedTuple):
    """One level's part of the table."""

    root: Array  # makes the variables that never move orthonormal
    loadings: Array  # of the moving variables on those
    gram: Array  # of the moving variables
    norms: Array  # their squared norms before the projection
    scores: Array  # their sums of w r
    changes: Array  # the best fit's slope changes


class MovedLevel(NamedTuple):
    """One level's fit at each choice of thresholds, in that choice's variables."""

    shift: Array  # the fit, less the best fit
    inverse: Array  # the inverse Hessian
    meat: Array
    cross_meat: Array  # between the variables that never move and these
    fixed_with_pull: Array  # the covariance of the former's sums with the pull
    moving_with_pull: Array  # and that of the latter's


@dataclass(frozen=True)
class Moves:
    """Fits at other thresholds, with one entry for each along every first axis.

    A fit's *pull* is the sum of its scores along its ramps: how hard the data draw its
    thresholds back toward the best ones. It is standardised to unit covariance.
    """

    choices: Array  # a position in the table's places, for each threshold
    columns: Array  # the moving variables that it uses
    excess: Array  # its loss, less the best fit's; infinite if it is not identified
    scale: Array  # the loss that one squared standard error of its pull is worth
    pull: Array
    levels: list[MovedLevel]

    def __getitem__(self, kept: Array) -> "Moves":
        levels = [MovedLevel(*(part[kept] for part in each)) for each in self.levels]
        parts = (self.choices, self.columns, self.excess, self.scale, self.pull)
        choices, columns, excess, scale, pull = (part[kept] for part in parts)
        return Moves(choices, columns, excess, scale, pull, levels)


class MoveTable:
    """The sums for a list of places open to each threshold, the first its estimate."""

    def __init__(
        self,
        bundle: SharedThresholdFit,
        spreads: list[ScoreVariance],
        places: list[Array],
        estimated: list[int],
    ) -> None:
        _, problem, fit = bundle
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
        self.fixed = np.delete(np.arange(n_coef), self.sloped)
        # Row k turns the free slopes into the slope change at threshold k.
        self._to_changes = problem.shape.change_rows(count, n_coef)[:, self.sloped]
        slopes = problem.shape.split(fit.coef, count).slopes
        self._on_bounds = bool(problem.shape.sides(slopes).any())
        self._is_estimated = np.isin(range(count), estimated)
        self._add_up([spreads[level] for level in bundle.levels])

    def variables(
        self, design: Array, x: Array | None, less: Array | None, passed: Array | None
    ) -> tuple[Array, Array]:
        """Return the fixed and the moving variables, before any projection.

        The rest is as in ``Quantities``. Without ``x``, no move changes them.
        """
        if x is None:
            moved = np.zeros((self.places.size, design.shape[1]))
        else:
            moved = self._ramps(x, slice(None))
        if less is not None:
            moved -= self._ramps(less, slice(None))
        if passed is not None:
            moved += passed.T[self._owners]
        return design[self.fixed], np.vstack([design[self.sloped], moved])

    def _ramps(self, x: Array, which: slice | Array) -> Array:
        """Return some of the ramps, less their value at any pivot."""
        starts, ends = self._starts[which], self.places[which]
        values = ramps(x, starts, ends)
        for pivot in self._problem.shape.pivots:
            values -= ramps(np.array([pivot]), starts, ends)
        return values

    def _blocks(self, x: Array, design: Array, merge: bool) -> tuple[Array, Array]:
        """Return the slopes' variables and the distinct ramps, and which is which.

        Away from its threshold every ramp equals the step, which saves most of the
        work on large samples if such ramps may ``merge``.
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
        return np.vstack([design[self.sloped], needed]), positions

    def _add_up(self, spreads: list[ScoreVariance]) -> None:
        """Make the one pass over the rows."""
        problem, fit = self._problem, self._fit
        x, design = problem.sample.x, problem.design(fit.thresholds)
        weights = problem.weights(fit.residuals)
        fixed = design[self.fixed]
        roots = [whitener(fixed, each).transform for each in weights]
        n_moving = self.sloped.size + self.places.size
        sizes = [len(root) + n_moving for root in roots]
        grams = [np.zeros((size, size)) for size in sizes]
        totals = [np.zeros(size) for size in sizes]
        scores = [spread.scores for spread in spreads]
        # Each percentile curve's delta is one more term, which ends up in all the rest.
        deltas = {k: x.calibrated for k, x in enumerate(spreads) if x.calibrated}
        for level, each in deltas.items():
            scores += [scores[level], each.indicators]
        self._offsets = np.cumsum([0, *sizes[:-1]])
        with_deltas = np.eye(sum(sizes), sum(sizes) + len(deltas))
        meat = np.zeros((with_deltas.shape[1],) * 2)
        batches = dependence_of(problem.sample).batches(sum(sizes), scores)
        for rows, terms_of, stands_alone in batches:
            moving, positions = self._blocks(x[rows], design[:, rows], stands_alone)
            terms, sources, offset = [], [], 0
            delta_terms: list[Array] = []
            for level, root in enumerate(roots):
                variables = np.vstack([root @ fixed[:, rows], moving])
                source = np.concatenate([np.arange(len(root)), len(root) + positions])
                w = weights[level][rows]
                grams[level] += weighted_gram(variables, w)[np.ix_(source, source)]
                totals[level] += (variables @ (w * fit.residuals[level][rows]))[source]
                terms.append(terms_of(level, variables))
                sources.append(offset + source)
                offset += len(variables)
                if level in deltas:
                    each, k = deltas[level], len(delta_terms)
                    own = self._offsets[level] + np.arange(sizes[level])
                    rates = variables @ each.rates[rows]
                    with_deltas[own, sum(sizes) + k] += rates[source]
                    delta_terms.append(
                        terms_of(len(roots) + 2 * k, each.loadings[None, rows])
                        + terms_of(len(roots) + 2 * k + 1, each.ones[None, rows])
                    )
            source = np.concatenate([*sources, offset + np.arange(len(deltas))])
            products = weighted_gram(np.vstack(terms + delta_terms), None)
            meat += products[np.ix_(source, source)]
        changes = problem.slope_changes(fit)
        self.sums = list(map(self._project, roots, grams, totals, changes))
        projection = stack_blocks(list(self._projections()))
        if deltas:
            projection = projection @ with_deltas
        self._meat = projection @ meat @ projection.T

    def _project(
        self, root: Array, gram: Array, totals: Array, changes: Array
    ) -> _Sums:
        n_fixed, n_slopes = len(root), self.sloped.size
        loadings = gram[:n_fixed, n_fixed:]
        whole = gram[n_fixed:, n_fixed:]
        left = whole - loadings.T @ loadings
        scores = totals[n_fixed:] - totals[:n_fixed] @ loadings
        # A constraint leaves scores along the design. Without them, every move starts
        # from the fit that was reported.
        own = slice(n_slopes)
        if self._on_bounds:
            # This adds each bound, times its multiplier, to the loss.
            scores[own] = 0.0
        inverse = _inverse(left[None, own, own], whole.diagonal()[None, own])[0][0]
        scores = scores - left[:, own] @ inverse @ scores[own]
        return _Sums(root, loadings, left, whole.diagonal(), scores, changes)

    def _projections(self) -> Iterator[Array]:
        for sums in self.sums:
            n_fixed, n_moving = sums.loadings.shape
            projection = np.eye(n_fixed + n_moving)
            projection[n_fixed:, :n_fixed] = -sums.loadings.T
            yield projection

    def fixed_meat(self, level: int) -> Array:
        rows = self._fixed_rows(level)
        return self._meat[np.ix_(rows, rows)]

    def _fixed_rows(self, level: int) -> Array:
        return self._offsets[level] + np.arange(len(self.sums[level].root))

    def moves(self, choices: Array) -> Moves:
        """Fit the model at each row of positions in ``places``.

        With A the Gram matrix of a choice's variables, and S the map from the slopes to
        their coefficients, the inverse Hessian is S inv(S' A S) S'. The ramps with the
        model projected out are Psi = (I - that times A) on the ramps' columns.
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
        # Levels pull on a shared threshold in proportion to their slope changes.
        changes = np.array([sums.changes for sums in self.sums])
        largest = abs(changes).max(axis=0)
        leverages = np.where(
            largest > 0, changes / np.where(largest > 0, largest, 1), 1
        )
        leverages = leverages * self._is_estimated
        excess = np.zeros(n_moves)
        pull = np.zeros((n_moves, count))
        information = np.zeros((n_moves, count, count))
        ramp_norms = np.zeros((n_moves, count))
        shifts, inverses, pullers, rows = [], [], [], []
        for level, sums in enumerate(self.sums):
            share, leverage = self._problem.level_weights[level], leverages[level]
            gram = _pick(sums.gram, columns, columns)
            norms = sums.norms[columns]
            model_norms = np.einsum("mi,mij->mj", norms, model**2)
            small, identified = _inverse(_transposed(model) @ gram @ model, model_norms)
            inverse = model @ small @ _transposed(model)
            # The thresholds move first, and then the slopes follow.
            moved = np.hstack(
                [np.zeros((n_moves, n_slopes)), -distances * sums.changes]
            )
            scores = sums.scores[columns]
            shift = moved + _times(inverse, scores - _times(gram, moved))
            left = scores - _times(gram, shift)
            excess -= share * (shift * (scores + left)).sum(axis=1)
            excess[~identified] = np.inf
            psi = (np.eye(n_slopes + count) - inverse @ gram)[..., n_slopes:] * leverage
            pull += share * leverage * left[:, n_slopes:]
            information += share * _transposed(psi) @ gram @ psi
            ramp_norms += share * leverage**2 * norms[:, n_slopes:]
            shifts.append(shift)
            inverses.append(inverse)
            pullers.append(share * psi)
            rows.append(self._offsets[level] + len(sums.root) + columns)
        every_row, puller = np.hstack(rows), np.concatenate(pullers, axis=1)
        # Only the directions that the model has not absorbed can pull.
        puller_root = _inverse_root(information, ramp_norms)[0]
        puller = puller @ puller_root
        pull = _times(_transposed(puller_root), pull)
        covariance = (
            _transposed(puller) @ _pick(self._meat, every_row, every_row) @ puller
        )
        sizes = covariance.trace(axis1=1, axis2=2)[:, None].repeat(count, axis=1)
        whiten = _inverse_root(covariance, sizes)[0]
        standard = _times(_transposed(whiten), pull)
        strength = (standard**2).sum(axis=1)
        scale = (pull**2).sum(axis=1) / np.where(strength > 0, strength, np.inf)
        puller = puller @ whiten
        if self._on_bounds:
            # The pull then holds the bound's misfit, and predicts nothing.
            puller[:] = 0.0
        levels = []
        for level, own_rows in enumerate(rows):
            fixed = np.tile(self._fixed_rows(level), (n_moves, 1))
            levels.append(
                MovedLevel(
                    shifts[level],
                    inverses[level],
                    _pick(self._meat, own_rows, own_rows),
                    _pick(self._meat, fixed, own_rows),
                    _pick(self._meat, fixed, every_row) @ puller,
                    _pick(self._meat, own_rows, every_row) @ puller,
                )
            )
        return Moves(choices, columns, excess, scale, standard, levels)


def _pick(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return one submatrix for each pair of index lists."""
    return matrix[rows[:, :, None], columns[:, None, :]]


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
