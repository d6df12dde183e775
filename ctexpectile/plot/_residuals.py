"""Residuals against x, with their local expectile and any autocorrelation."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import partial
from typing import Any, Self

import numpy as np

from ctexpectile._base.curve import CurveRegression
from ctexpectile._inference.series.autoregression import steps_of
from ctexpectile._result import Points, Result
from ctexpectile._solver.als import expectile_weights, fit_als
from ctexpectile._typing import Array
from ctexpectile.additive import AdditiveBentLineRegressor
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import placing
from ctexpectile.plot._marks import draw_band, draw_points, make_room
from ctexpectile.plot._panels import draw_columns
from ctexpectile.plot._subjects import points_of, scene_of

# Windows for the local expectile. More make its line smoother, and each costs a fit.
_N_POSITIONS = 80
# The fewest observations in a window. More steady the line, and blur a misfit.
_FEWEST_NEIGHBOURS = 8
# Autocorrelations that are drawn. More show longer seasons, and crowd the panel.
_MOST_LAGS = 30


@dataclass(eq=False, repr=False, kw_only=True)
class ResidualDisplay:
    """Residuals against x, with their local expectile and any autocorrelation.

    Make one with ``from_estimator``. If the bent line fits, the local expectile stays
    near 0. A smooth curve, which ``BentCableRegressor`` can fit, shows as a wave that
    peaks at each threshold. A jump shows as a sudden change of sign. Positions on x are
    numbers; dates are days since 1970.

    Attributes
    ----------
    x, residuals : ndarray of shape (n_samples,)
        Under a ``family``, Pearson's residuals.
    positions, local, errors : ndarray of shape (n_positions,)
        The expectile of the nearest rows' residuals, and its standard error if they
        were independent. For a quantile or percentile curve it is their quantile.
    autocorrelations : ndarray of shape (n_lags,) or None
        Of the scores, from a lag of one step, if the rows are the model's own series.
    panels : list of ResidualDisplay or None
        For an additive model, one for each column. The rest then describes the first.
    ax_, axes_, figure_, line_
        The residuals' axes, those and any other, and the local expectile's line.
    """

    x: Array
    residuals: Array
    weights: Array | None
    positions: Array
    local: Array
    errors: Array
    thresholds: Array
    autocorrelations: Array | None
    label: str
    x_name: str
    y_name: str
    dates: bool = False
    zone: tzinfo | None = None
    name: str | None = None
    kind: str = "residual"
    panels: list[Any] | None = None
    marks: str = "threshold"  # what the legend calls the `thresholds`

    @classmethod
    def from_estimator(
        cls,
        estimator: CurveRegression | AdditiveBentLineRegressor,
        X: Any = None,
        y: Any = None,
        *,
        sample_weight: Any = None,
        tau: float | None = None,
        percentile: float | None = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the residuals from one of a fitted regressor's curves.

        Parameters
        ----------
        estimator : a regressor of this package, but not a grouped one
            An additive model gets a panel for each column, and no autocorrelations.
        X, y, sample_weight : array-like, default=None
            The rows to show; by default the training rows, with their weights.
        tau, percentile : float, default=None
            Which of the fitted curves; by default the central one.
        name : str, default=None
            The line's label in the legend.
        ax : matplotlib axes, or two of them, default=None
            A second takes the autocorrelations of a series. An additive model takes one
            for each column.
        **kwargs
            Passed to matplotlib's ``plot`` for the local expectile.
        """

        def display(result: Result, points: Points, offset: Array | float) -> Any:
            level = canvas.chosen_level(result, tau, percentile)
            parameters = getattr(estimator, "estimator", estimator)
            frequency = getattr(parameters, "weight_type", None) == "frequency"
            of_curve = cls._of(result, level, points, offset, frequency, X is None)
            return replace(of_curve, name=name)

        if not isinstance(estimator, AdditiveBentLineRegressor):
            result = canvas.fitted_regression(estimator)
            points = points_of(estimator, result, X, y, sample_weight)
            alone: Self = display(result, points, 0.0)
            return alone.plot(ax, **kwargs)
        columns = scene_of(estimator, X, y, sample_weight, None, {}).subjects
        panels = [display(x.result, x.points, x.point_offsets) for x in columns]
        first: Self = panels[0]
        return replace(first, panels=panels).plot(ax, **kwargs)

    @classmethod
    def _of(
        cls,
        result: Result,
        level: int,
        points: Points,
        offset: Array | float,
        frequency: bool,
        are_training_rows: bool,
    ) -> Self:
        """Return the display of one curve's residuals, without drawing it."""
        settings, (x, z, response, weights) = result.settings, points
        eta = result.curves(x, z)[level] + offset
        residuals = settings.loss.at(response, eta).pearson_residuals
        own = settings.taus[level]
        share = settings.shares[level : level + 1]
        if settings.kind == "quantile":
            share = np.array([own])
        if result.sample is not None:
            frequency = result.sample.frequency
        if settings.loss.link_name and weights is not None and not frequency:
            residuals, weights = residuals * np.sqrt(weights), None
        positions, local, errors = _local(x, residuals, weights, frequency, own, share)
        time = result.rows().time if are_training_rows and not result.is_term else None
        correlations = None
        if time is not None:
            scores = expectile_weights(residuals, own) * residuals
            correlations = _autocorrelations(
                scores * (1 if weights is None else weights**0.5), time
            )
        features = result.features
        return cls(
            x=x,
            residuals=residuals,
            weights=weights,
            positions=positions,
            local=local,
            errors=errors,
            thresholds=result.solution.thresholds[level].copy(),
            autocorrelations=correlations,
            label=f"local {canvas.level_name(result, level)}",
            x_name=features.x_name,
            y_name=features.y_name,
            dates=features.axis.dates,
            zone=features.axis.tzinfo,
            kind=settings.loss.residual_name,
            marks="threshold" if result.layout.shape.is_sharp else "transition",
        )

    def plot(self, ax: Any = None, *, name: str | None = None, **kwargs: Any) -> Self:
        """Draw on the given axes, or on a new figure, as in ``from_estimator``."""
        if self.panels:
            draws = [partial(each.plot, name=name, **kwargs) for each in self.panels]
            self.axes_ = draw_columns(ax, draws, share_y=True)
            first = self.panels[0]
            self.ax_, self.figure_, self.line_ = first.ax_, first.figure_, first.line_
            return self
        axes = self._axes(ax)
        ax = axes[0]
        place = placing(ax.xaxis, self.dates, self.zone, self.x)
        keys = draw_points(ax, place(self.x), self.residuals, self.weights)
        ax.axhline(0, color=canvas.ink(ax), lw=0.8)
        label = canvas.named(name or self.name, self.label, alone=True)
        style = canvas.line_style({"lw": 1.8, "label": label}, kwargs)
        (self.line_,) = ax.plot(place(self.positions), self.local, **style)
        colour = self.line_.get_color()
        band = self.local[:, None] + np.outer(self.errors, [-2, 2])
        draw_band(ax, place(self.positions), band, colour)
        make_room(ax, 0.0, self.residuals, band, 0.0)
        label = "\N{PLUS-MINUS SIGN}2 standard errors,\nif independent"
        keys.append(
            ax.fill_between([], [], color=colour, alpha=0.25, lw=0, label=label)
        )
        for threshold in place(self.thresholds):
            keys.append(
                ax.axvline(threshold, color=colour, lw=0.8, ls=":", label=self.marks)
            )
        canvas.label(ax.xaxis, self.x_name)
        canvas.label(ax.yaxis, f"{self.kind} of {self.y_name}")
        canvas.legend(ax, [self.line_], keys, "label" in kwargs)
        if axes.size > 1:
            self._draw_autocorrelations(axes[1], colour)
        self.ax_ = ax
        self.axes_ = axes
        self.figure_ = ax.figure
        return self

    def _axes(self, ax: Any) -> Array:
        most = 1 if self.autocorrelations is None else 2
        if ax is None:
            ratios = [2, 1][:most]
            return canvas.new_axes(
                most, figsize=(7, 3 + 1.4 * most), height_ratios=ratios
            )
        axes = np.ravel(ax)
        if axes.size > most:
            raise ValueError(
                f"Got {axes.size} axes. Pass one, or two for the training rows of a "
                "model that was fitted with time."
            )
        return axes

    def _draw_autocorrelations(self, ax: Any, colour: Any) -> None:
        assert self.autocorrelations is not None
        lags = 1 + np.arange(self.autocorrelations.size)
        ax.vlines(lags, 0, self.autocorrelations, color=colour, lw=1.6)
        ax.axhline(0, color=canvas.ink(ax), lw=0.8)
        limit = 2 / np.sqrt(self.x.size)
        ax.axhspan(-limit, limit, color="0.5", alpha=0.15, lw=0)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(
            xlabel="lag, in steps (shaded: as for independent rows)",
            ylabel="autocorrelation",
        )


def _local(
    x: Array,
    residuals: Array,
    weights: Array | None,
    frequency: bool,
    tau: float,
    share: Array,
) -> Array:
    """Return positions, and the expectile or else quantile near each, with its error.

    A window holds about n^(2/3) observations, and more in the tails.
    """
    order = x.argsort()
    x = x[order]
    residuals = residuals[order]
    weights = np.ones(x.size) if weights is None else weights[order]
    counts = weights if frequency else np.ones(x.size)
    totals = counts.cumsum()
    n = counts.sum()
    tail = (
        float(np.min([share, 1 - share]))
        if share.size
        else np.sqrt(min(tau, 1 - tau) / 2)
    )
    half = int(max(n ** (2 / 3) / np.sqrt(2 * tail), _FEWEST_NEIGHBOURS) / 2)
    found = []
    for centre in np.unique(np.linspace(0, n - 1, _N_POSITIONS).astype(int)):
        outermost = totals.searchsorted([centre - half, centre + half], "right")
        ends = x.take(outermost, mode="clip")
        rows = slice(x.searchsorted(ends[0]), x.searchsorted(ends[1], "right"))
        near = residuals[rows], weights[rows], counts[rows]
        value, error = (
            _quantile(*near, share[0]) if share.size else _expectile(*near, tau)
        )
        found.append([np.average(x[rows], weights=weights[rows]), value, error])
    return np.unique(found, axis=0).T


def _expectile(
    values: Array, weights: Array, counts: Array, tau: float
) -> tuple[float, float]:
    fit = fit_als(np.ones((1, values.size)), values, weights, tau)
    w = expectile_weights(fit.residuals, tau, weights)
    deviation = np.linalg.norm(w * fit.residuals / np.sqrt(counts))
    return fit.coef[0], float(deviation / w.sum())


def _quantile(
    values: Array, weights: Array, counts: Array, share: float
) -> tuple[float, float]:
    order = values.argsort()
    ranks = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    deviation = (
        np.sqrt(share * (1 - share) * (weights**2 / counts).sum()) / weights.sum()
    )
    low, middle, high = np.interp(
        share + deviation * np.array([-1, 0, 1]), ranks, values[order]
    )
    return middle, (high - low) / 2


def _autocorrelations(scores: Array, time: Array) -> Array:
    """Return the correlation of the rows that are each number of steps apart."""
    order = time.argsort()
    steps = steps_of(time[order])
    centred = scores[order] - scores.mean()
    found = np.full(int(np.clip(time.size // 4, 1, _MOST_LAGS)), np.nan)
    for lag in range(1, found.size + 1):
        later = steps.searchsorted(steps + lag).clip(max=steps.size - 1)
        paired = steps[later] == steps + lag
        first = centred[paired]
        second = centred[later[paired]]
        size = np.linalg.norm(first) * np.linalg.norm(second)
        if size > 0:
            found[lag - 1] = first @ second / size
    return found
