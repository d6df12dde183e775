"""The training rows, sorted by x and centred."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctexpectile._model.layout import Centring
from ctexpectile._model.matrix import (
    Matrix,
    SplitMatrix,
    squared_norms,
    with_dummies_of,
)
from ctexpectile._model.shape import NO_THRESHOLDS, Shape
from ctexpectile._solver.linalg import weigh, weighted_triangle, whitener
from ctexpectile._solver.losses import SQUARED, Loss
from ctexpectile._typing import Array

_EPS = float(np.finfo(float).eps)
# Shares of the total weight are compared with this slack, so that rescaling the
# weights cannot move a quantile.
SHARE_SLACK = 1e-11
# A loss below this share of y's own size may be rounding alone.
_ROUNDED_LOSS = 1e-14
# A covariate is aliased if those before it leave less than this share of its norm. A
# smaller share would keep columns whose effects have next to no correct digits.
_ALIAS_TOLERANCE = 1e-7
# A large sample's rank is first checked on so many rows. Fewer would miss more rare
# dummies, each of which costs the check on all the rows.
_ROWS_FOR_RANK = 4096
# The given order of so many rows is kept, to check for autocorrelation. More would see
# a weaker one, and enlarge every saved model.
_MOST_ROWS_IN_ORDER = 2000


class KnownNoise(NamedTuple):
    """What is known of a quantile's working rows, whose curvature is estimated."""

    deviations: Array  # of each row's score
    dof: float  # of the curvature
    tau: float  # the chance that a score is negative


@dataclass(frozen=True)
class Sample:
    """Rows in ascending order of x, all with positive weight.

    x keeps its own units: every formula uses differences of x, so a threshold
    that lies on a data value is that value to the last bit.
    """

    x: Array
    z: Matrix  # (n_covariates, n), centred as the layout says
    y: Array  # centred too, unless the loss has a link
    weights: Array | None
    rounding: float  # residuals this small cannot be told from zero
    clusters: Array | None = None  # codes from 0 without holes
    frequency: bool = False  # whether the weights count repeated rows
    time: Array | None = None  # distinct, if the rows are a series
    # Where the first rows stand, in the order in which they were given.
    first_given: Array | None = None
    ar_order: int | None = None  # of a series' errors, if the user has stated it
    loss: Loss = SQUARED
    counts: Array | None = None  # of repeated rows, if the weights hold more than those
    known: KnownNoise | None = None
    # What each row tells of the noise's size, as a share of what a normal row would.
    noise_information: Array | None = None
    # A known part of the curve, as in a GLM. Without a link it has been taken from y.
    offset: Array | None = None

    @property
    def link_offset(self) -> Array | float:
        """The offset that must still be added to the curve: 0 without a link."""
        return self.offset if self.offset is not None and self.loss.link_name else 0.0

    @cached_property
    def total_weight(self) -> float:
        return float(self.x.size if self.weights is None else self.weights.sum())

    @property
    def row_weights(self) -> Array:
        """The weights as an array, even if all are 1."""
        return np.ones(self.x.size) if self.weights is None else self.weights

    @property
    def observation_weights(self) -> Array:
        """The weight of one observation in each row, which its repeats all have."""
        weights = self.row_weights
        return weights if self.repeats is None else weights / self.repeats

    @cached_property
    def cumulative_weight(self) -> Array:
        """The weight before each row, and then the total."""
        if self.weights is None:
            return np.arange(self.x.size + 1.0)
        return np.concatenate([[0.0], self.weights.cumsum()])

    @cached_property
    def size(self) -> float:
        """About the loss of a curve that is wrong by all of y."""
        return float(weigh(self.loss.size(self.y), self.weights).sum())

    @property
    def loss_floor(self) -> float:
        """The loss at or below which a fit is perfect."""
        if self.loss.link_name:
            return _ROUNDED_LOSS * self.size
        return float(self.total_weight * self.rounding**self.loss.degree)

    def is_rounding(self, loss: float) -> bool:
        """Say whether so small a loss could come from the rounding of y or of x."""
        return bool(loss <= max(self.loss_floor, _ROUNDED_LOSS * self.size))

    @property
    def has_other_weights(self) -> bool:
        """Whether, under a link, the weights are neither trials, exposures nor repeats.

        With those y is a rate. If it is all whole numbers, they may be a survey's.
        """
        is_weighted = self.weights is not None and self.repeats is None
        return is_weighted and bool(self.loss.link_name) and not (self.y % 1).any()

    @property
    def repeats(self) -> Array | None:
        """How many observations each row stands for, if not one."""
        if self.counts is not None:
            return self.counts
        return self.weights if self.frequency else None

    @property
    def n_observations(self) -> float:
        if self.counts is not None:
            return float(self.counts.sum())
        return self.total_weight if self.frequency else self.x.size

    @property
    def origin(self) -> float:
        """The value of x about which a straight line is fitted."""
        return float(self.x[self.x.size // 2])

    def quantiles(self, shares: Array) -> Array:
        """Return weighted quantiles of x, by the inverted distribution function."""
        targets = (shares - SHARE_SLACK) * self.total_weight
        if self.weights is None:
            rows = np.ceil(targets).astype(np.intp) - 1
        else:
            rows = self.cumulative_weight.searchsorted(targets) - 1
        return self.x.take(rows, mode="clip")

    def interior(self, shape: Shape) -> tuple[float, float]:
        """Return the least and the greatest threshold that the rows can identify.

        An outer segment needs two distinct x values, its end included. One will do if
        its slope is restricted, or if the curve passes through a point beyond it. The
        first exceeds the second if x has too few distinct values.
        """
        x = self.x
        if shape.jumps:
            return self._interior_for_jumps(shape)
        second = x.take(x.searchsorted(x[0], "right"), mode="clip")
        if second == x[-1]:
            return np.inf, -np.inf
        inner = x[x.searchsorted(x[-1]) - 1]
        (left, right), (first, last) = shape.outer_reach(), shape.edges(x)
        low = x[0] if left == 1 or first < x[0] else second - left * (second - x[0])
        high = x[-1] if right == 1 or last > x[-1] else inner + right * (x[-1] - inner)
        return float(low), float(high)

    def _interior_for_jumps(self, shape: Shape) -> tuple[float, float]:
        """Return the least and the greatest jump that the rows can identify.

        Unlike in ``interior``, no row belongs to two segments, so each needs its own.
        """
        x, first, last = self.x, 0, self.x.size
        left, right = shape.fewest_values(len(shape.bounds) - 1 or 1)[[0, -1]]
        for _ in range(left):
            first = int(x.searchsorted(x.take(first, mode="clip"), "right"))
        for _ in range(right):
            last = int(x.searchsorted(x.take(last - 1, mode="clip")))
        if first > last:
            return np.inf, -np.inf
        low, high = midway(x, np.array([first, last])).tolist()
        return low, high

    @cached_property
    def unweighted(self) -> "Sample":
        return replace(self, weights=None)

    @property
    def is_independent(self) -> bool:
        return self.clusters is None and self.time is None

    @property
    def independent(self) -> "Sample":
        """The rows, without their clusters or times."""
        return replace(self, clusters=None, time=None)

    def thinned(self, n_rows: int) -> "Sample":
        """Return about ``n_rows`` evenly spaced rows, as independent ones."""
        return self._select(slice(None, None, max(self.x.size // n_rows, 1)))

    def excerpt(self) -> "Sample":
        """Return a few thousand rows that keep their neighbours, as given and in x."""
        assert self.first_given is not None
        if self.x.size <= 2 * _MOST_ROWS_IN_ORDER:
            return self
        starts = np.linspace(0, self.x.size - 100, _MOST_ROWS_IN_ORDER // 100)
        stretches = starts.astype(np.intp)[:, None] + np.arange(100)
        rows = np.union1d(self.first_given, stretches)
        return replace(
            self._select(rows), first_given=rows.searchsorted(self.first_given)
        )

    def redrawn(self, y: Array, weights: Array) -> "Sample":
        """Return the rows whose new weight is positive, as independent ones."""
        return replace(self, y=y, weights=weights)._select((weights > 0).nonzero()[0])

    def subset(self, rows: Array) -> "Sample":
        """Return some of the rows, with their clusters."""
        clusters = None if self.clusters is None else _renumber(self.clusters[rows])
        return replace(self._select(rows), clusters=clusters)

    def _select(self, rows: slice | Array) -> "Sample":
        def at_rows(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        return Sample(
            self.x[rows],
            self.z[:, rows],
            self.y[rows],
            at_rows(self.weights),
            self.rounding,
            frequency=self.frequency,
            loss=self.loss,
            counts=at_rows(self.counts),
            noise_information=at_rows(self.noise_information),
            offset=at_rows(self.offset),
        )


def distinct(ascending: Array) -> Array:
    """Drop the repeats from a sorted array."""
    keep = np.ones(ascending.size, dtype=bool)
    np.not_equal(ascending[1:], ascending[:-1], out=keep[1:])
    return ascending[keep]


def just_above(values: Array) -> Array:
    """Return the next floating-point number above each value.

    Near 0 the step is 1e-100 instead, so that its square does not underflow.
    """
    return np.asarray(np.maximum(np.nextafter(values, np.inf), values + 1e-100))


def midway(x: Array, rows: Array) -> Array:
    """Return the thresholds that make these rows the first after a jump.

    Past either end of x, they are infinite.
    """
    before, after = x.take(rows - 1, mode="clip"), x.take(rows, mode="clip")
    middle = before / 2 + after / 2
    # Neighbouring floating-point numbers have nothing between them.
    middle = np.where(middle > before, middle, after)
    return np.where(rows <= 0, -np.inf, np.where(rows < x.size, middle, np.inf))


def between(ascending: Array, low: float, high: float) -> Array:
    """Return the values of a sorted array that lie strictly between two points."""
    return ascending[
        ascending.searchsorted(low, "right") : ascending.searchsorted(high)
    ]


def subdivided(knots: Array, n_parts: int) -> Array:
    """Cut each gap between ascending knots into so many equal parts."""
    ranks = np.arange(n_parts * (knots.size - 1) + 1) / n_parts
    return np.asarray(np.interp(ranks, np.arange(knots.size), knots))


def make_sample(
    x: Array,
    covariates: Sequence[Array],
    dummies: Matrix,
    y: Array,
    weights: Array | None = None,
    clusters: Array | None = None,
    time: Array | None = None,
    *,
    frequency: bool = False,
    shape: Shape,
    loss: Loss = SQUARED,
    offset: Array | None = None,
) -> tuple[Sample, Centring]:
    """Sort and centre copies of the rows, and drop aliased covariates.

    ``dummies`` are any that stay as codes. They are not centred.
    """
    order = x.argsort()
    rows = np.empty((2 + len(covariates), x.size))
    for row, column in zip(rows, [x, y, *covariates], strict=True):
        column.take(order, out=row, mode="clip")  # Checking indices needs a copy.
    x, y, dense = rows[0], rows[1], rows[2:]
    z = with_dummies_of(dummies[:, order] if len(dummies) else dummies, dense)
    weights = None if weights is None else weights.take(order)
    clusters = None if clusters is None else _renumber(clusters.take(order))
    time = None if time is None else time.take(order)
    offset = None if offset is None else offset.take(order)
    if offset is not None and not loss.link_name:
        y -= offset
    first_given = _first_given(order)
    del order
    if loss.link_name:
        y_centre, z_centres = 0.0, _centre(dense, weights)
    elif shape.through is None:
        y_centre, z_centres = float(_centre(y, weights)), _centre(dense, weights)
    else:
        y_centre, z_centres = shape.through[1], np.zeros(len(dense))
        y -= y_centre
    if isinstance(z, SplitMatrix):
        z_centres = z.joined(z_centres, np.zeros(z.count))
    spread = np.sqrt(y @ y / y.size)
    rounding = _EPS * float(abs(y_centre) + 256 * spread)
    sample = Sample(
        x,
        z,
        y,
        weights,
        rounding,
        clusters,
        frequency,
        time,
        first_given,
        loss=loss,
        offset=offset,
    )
    kept = independent_covariates(sample, shape, _EPS * abs(z_centres))
    if kept.size < len(z):
        sample = replace(sample, z=z[kept])
    return sample, Centring(y_centre, z_centres[kept], kept, len(z))


def _first_given(order: Array) -> Array:
    """Return the sorted indices of the rows that the user gave first."""
    if order.size <= _MOST_ROWS_IN_ORDER:
        return order.argsort()
    rows = (order < _MOST_ROWS_IN_ORDER).nonzero()[0]
    return rows[order[rows].argsort()]


def _renumber(codes: Array) -> Array:
    """Number clusters as they first appear, so that their labels cannot matter."""
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[inverse]


def _centre(values: Array, weights: Array | None) -> Array:
    """Subtract the weighted mean in place, leaving a constant exactly zero."""
    first = values[..., :1].copy()
    values -= first
    if weights is None:
        mean = values.sum(-1) / values.shape[-1]
    else:
        mean = values @ weights / weights.sum()
    centre = first + mean[..., None]
    values -= centre - first
    return centre[..., 0]


def independent_covariates(
    sample: Sample, shape: Shape, rounding: Array | float = 0.0
) -> Array:
    """Return the covariates that add something to the columns before them.

    With a fixed slope, x itself is not in the model, so a covariate that equals x
    is not aliased. Nor is a constant, if the curve passes through a point.
    """
    n_covariates = len(sample.z)
    if n_covariates == 0:
        return np.arange(0)
    n_leading = shape.n_heights + shape.holds_line
    noise = np.zeros(n_leading + n_covariates)
    noise[n_leading:] = 2 * rounding * np.sqrt(sample.total_weight)
    if sample.x.size > 16 * _ROWS_FOR_RANK:
        # What a covariate adds on some of the rows, it adds at least on all of them.
        squares = squared_norms(sample.z, sample.weights)
        least = noise.copy()
        least[n_leading:] += _ALIAS_TOLERANCE * np.sqrt(squares)
        some = sample.thinned(_ROWS_FOR_RANK)
        if _each_adds(_variables(some, shape), some.weights, least):
            return np.arange(n_covariates)
    variables = _variables(sample, shape)
    if _each_adds(variables, sample.weights, noise):
        return np.arange(n_covariates)
    columns = weighted_triangle(variables, sample.weights).T
    basis, kept = columns[:0], []
    for index, column in enumerate(columns):
        rest = column - (basis @ column) @ basis
        rest -= (basis @ rest) @ basis
        size = np.linalg.norm(rest)
        if size > _ALIAS_TOLERANCE * np.linalg.norm(column) + noise[index]:
            basis = np.vstack([basis, rest / size])
            kept.append(index - n_leading)
    return np.array([index for index in kept if index >= 0], dtype=np.intp)


def _variables(sample: Sample, shape: Shape) -> Matrix:
    """Return the variables that any design spans: a constant, x and the covariates."""
    line = Shape(None if shape.holds_line else "both", through=shape.through)
    return line.design(sample.x, sample.z, NO_THRESHOLDS, sample.origin)


def _each_adds(variables: Matrix, weights: Array | None, least: Array) -> bool:
    """Say whether each variable clearly adds more than this norm to those before it."""
    factor = whitener(variables, weights)
    return bool(
        factor.least_pivot > 0 and (factor.transform.diagonal() * least < 1).all()
    )
