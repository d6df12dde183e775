"""A sum of bent lines, and the model of one column that each of them implies.

    curve = intercept + sum over the columns of f_j(x_j) + effects' z.

Each f_j is its leftmost slope times x_j, plus a hinge for each threshold. With the
other columns' thresholds fixed, their segments are covariates like any other, and what
is left is the package's model of one column. Their slopes that are fixed, or lie on a
bound, make an offset.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctexpectile._input.dates import Axis
from ctexpectile._input.features import Features
from ctexpectile._model.layout import Centring, name_of
from ctexpectile._model.matrix import Matrix, dense_part, stacked, with_dummies_of
from ctexpectile._model.shape import OPEN, Shape
from ctexpectile._result import Result, Settings
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample, make_sample
from ctexpectile._typing import Array
from ctexpectile._warn import Note


@lru_cache(maxsize=64)
def _bounds(shape: Shape, n_thresholds: int) -> Array:
    return np.array(shape.segments(n_thresholds).bounds).T


@dataclass(frozen=True)
class Term:
    """One column's bent line."""

    position: int  # among X's columns
    shape: Shape
    region: Region
    thresholds: Array
    slopes: Array
    bic: Array | None = None
    excess_bound: float = np.nan  # as in `Optimum`, if this is the only term
    passed_over: Array | None = None  # as in `Optimum`; only `fit` reads it

    @property
    def bounds(self) -> Array:
        """The slopes' lower and upper bounds."""
        return _bounds(self.shape, self.thresholds.size)

    @property
    def is_within(self) -> Array:
        """Whether each slope obeys its bounds."""
        low, high = self.bounds
        return np.asarray((low <= self.slopes) & (self.slopes <= high))

    @property
    def is_free(self) -> Array:
        """Whether each slope lies strictly within its bounds."""
        low, high = self.bounds
        return np.asarray((low < self.slopes) & (self.slopes < high))

    @property
    def estimated(self) -> list[int]:
        """The thresholds that are not fixed, and at which the slope does change."""
        changes = np.diff(self.slopes)
        return [k for k in self.region.estimated(changes.size) if changes[k]]

    def segments(self, x: Array) -> Array:
        """Return what each slope multiplies: x up to the first bend, and so on."""
        ends = np.array([*self.thresholds, np.inf])[:, None]
        variables = np.minimum(x, ends)
        variables[1:] = np.maximum(variables[1:] - ends[:-1], 0.0)
        return variables

    def loadings(self, is_free: Array) -> Array:
        """Return the slopes that each of this term's covariates stands for.

        A term without any bend, as on noise-free data, is the one covariate x.
        """
        if len(set(self.slopes.tolist())) == 1 and (self.bounds.T == OPEN).all():
            return np.ones((1, self.slopes.size))
        return np.eye(self.slopes.size)[is_free]


class Rows(NamedTuple):
    """Values of X."""

    bending: Array  # a row for each term
    linear: Matrix


@dataclass(frozen=True)
class TrainingRows:
    """The rows that have weight, in the order in which they were given."""

    X: Rows
    y: Array
    weights: Array | None
    clusters: Array | None
    time: Array | None
    frequency: bool
    ar_order: int | None


class Others(NamedTuple):
    """All but one term, as the covariates and the offset of that one's model."""

    z: Matrix  # the other terms' covariates, the linear ones, and then any steps
    offset: Array | None
    effects: Array  # of z, in the additive model
    names: list[str]


@dataclass(frozen=True, eq=False)
class AdditiveResult:
    """A fitted sum of bent lines."""

    settings: Settings
    features: Features  # whose x is the first term's column
    terms: tuple[Term, ...]  # in the order of X's columns
    intercept: float
    effects: Array  # of the linear covariates
    loss: float  # summed over the rows
    converged: bool
    training: TrainingRows | None  # None with keep_data=False
    description: str
    given_weight: float  # as in `Result`
    means: dict[int, float]  # of X's columns; void for a category
    remarks: tuple[Note, ...] = ()
    # Each term's `Result`, if it is known. Without the rows, all are.
    columns: dict[int, Result] = field(default_factory=dict, repr=False)

    @property
    def linear(self) -> list[int]:
        """The indices of the linear covariates, among those of ``features``."""
        bending = {term.position for term in self.terms}
        return [k for k, j in enumerate(self.features.sources) if j not in bending]

    def name(self, index: int) -> str:
        return self.features.names[self.terms[index].position]

    def rows_of(self, x: Array, z: Matrix) -> Rows:
        """Sort what ``features`` has read into the terms' columns and the rest."""
        sources = self.features.sources
        later = z[[sources.index(term.position) for term in self.terms[1:]]]
        return Rows(np.vstack([x, np.asarray(later)]), z[self.linear])

    def curve(self, rows: Rows) -> Array:
        """Return the curve, on the link's scale."""
        pairs = zip(self.terms, rows.bending, strict=True)
        bent = sum(term.slopes @ term.segments(x) for term, x in pairs)
        return np.asarray(self.intercept + bent + self.effects @ rows.linear)

    def others(
        self,
        index: int,
        rows: Rows,
        *,
        with_steps: bool,
        is_free: Sequence[Array] | None = None,
    ) -> Others:
        """Return the rest of the model, as one term sees it.

        A step 1{x > t} is the curve's derivative in t, up to a factor. As a covariate,
        it allows for that threshold's having been estimated.
        """
        variables, effects, names, steps, step_names = [], [], [], [], []
        offset = np.zeros(rows.bending.shape[1])
        for k, (term, x) in enumerate(zip(self.terms, rows.bending, strict=True)):
            if k == index:
                continue
            loadings = term.loadings(term.is_free if is_free is None else is_free[k])
            segments, firsts = term.segments(x), loadings.argmax(axis=1).tolist()
            variables.append(loadings @ segments)
            effects.append(term.slopes[firsts])
            names += [name_of(self.name(k), "slope", first) for first in firsts]
            if len(loadings) < len(segments):
                offset += (term.slopes * ~loadings.any(axis=0)) @ segments
            for bend in term.estimated if with_steps else []:
                steps.append(np.heaviside(x - term.thresholds[bend], 0.5)[None])
                step_names.append(name_of(self.name(k), "threshold", bend))
        covariates = self.features.covariate_names
        return Others(
            stacked([*variables, rows.linear, *steps]),
            offset if offset.any() else None,
            np.concatenate([*effects, self.effects, np.zeros(len(steps))]),
            [*names, *(covariates[k] for k in self.linear), *step_names],
        )

    def sample(
        self, index: int, shape: Shape, others: Others
    ) -> tuple[Sample, Centring, Features]:
        """Return the training rows as those of one term's model."""
        rows, features = self.training, self.features
        assert rows is not None
        dense = dense_part(others.z)
        sample, centring = make_sample(
            rows.X.bending[index],
            list(dense),
            with_dummies_of(others.z, dense[:0]),
            rows.y,
            rows.weights,
            rows.clusters,
            rows.time,
            frequency=rows.frequency,
            shape=shape,
            loss=self.settings.loss,
            offset=others.offset,
        )
        axes = [
            features.axes[self.terms[index].position],
            *[Axis()] * len(others.names),
        ]
        term_features = Features(
            [self.name(index), *others.names], axes, 0, {}, features.y_name
        )
        return replace(sample, ar_order=rows.ar_order), centring, term_features
