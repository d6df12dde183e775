"""The data with the fitted curves, their bands and the thresholds' intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from textwrap import fill
from typing import Any, Self

import numpy as np

from ctexpectile._base.regression import BentLineRegression, checked_bands
from ctexpectile._input.parameters import check_option, check_share
from ctexpectile._input.table import find_column, read_outcomes
from ctexpectile._result import Result
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas

_N_POSITIONS = 200
_MOST_DOTS = 20_000
_MOST_LEVELS_WITH_BANDS = 5
_MOST_NAMED_COVARIATES = 6


@dataclass(eq=False, repr=False, kw_only=True)
class BentLineDisplay:
    """The data with the fitted curves, their bands and the thresholds' intervals.

    Make one with ``from_estimator``. Positions on x are numbers; dates are days
    since 1970.

    Attributes
    ----------
    x, y : ndarray of shape (n_samples,)
        The points, with y moved to the held values of the covariates.
    positions : ndarray of shape (n_positions,)
    curves : ndarray of shape (n_taus, n_positions)
    bands : ndarray of shape (n_taus, n_positions, 2) or None
    thresholds : ndarray of shape (n_taus, n_thresholds)
    intervals : ndarray of shape (n_taus, n_thresholds, 2)
    ax_, figure_, lines_
        What ``plot`` drew on, and each level's line.
    """

    x: Array
    y: Array
    taus: Array
    positions: Array
    curves: Array
    bands: Array | None
    thresholds: Array
    intervals: Array
    band_label: str
    interval_label: str
    x_name: str
    y_name: str
    caption: str
    dates: bool = False
    zone: tzinfo | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: BentLineRegression,
        X: Any = None,
        y: Any = None,
        *,
        at: Mapping[int | str, Any] | None = None,
        level: float = 0.95,
        band: str | None = "auto",
        ax: Any = None,
    ) -> Self:
        """Draw a fitted regressor, of one level or many.

        Parameters
        ----------
        estimator : BentLineExpectileRegressor or BentLineMultiExpectileRegressor
        X, y : array-like, default=None
            The points to show; by default the training rows. Past 20,000 they are
            drawn as a density.
        at : dict, default=None
            The value at which to hold each covariate, by name or position. Any other
            is held at its training mean. The points are moved to the same values,
            with the coefficients of the level nearest 0.5.
        level : float, default=0.95
        band : {"auto", "pointwise", "simultaneous", None}, default="auto"
            ``"auto"`` is pointwise for up to five levels, if the model kept its rows.
        ax : matplotlib axes, default=None
        """
        result = canvas.fitted_result(
            estimator, BentLineRegression, "a bent-line regressor"
        )
        confidence = check_share(level, "level")
        band = check_option(band, "band", "auto", "pointwise", "simultaneous", None)
        kept_rows = result.sample is not None
        if band == "auto":
            few = result.n_levels <= _MOST_LEVELS_WITH_BANDS
            band = "pointwise" if few and kept_rows else None
        held, caption = _held_covariates(result, at or {})
        x, adjusted = _points(estimator, result, X, y, held)
        thresholds = result.solution.thresholds
        ends = [x.min(), x.max(), result.region.low, result.region.high]
        positions = np.union1d(
            np.linspace(min(ends), max(ends), _N_POSITIONS), thresholds
        )
        z = held[:, None].repeat(positions.size, axis=1)
        bands = None
        if band:
            together = band == "simultaneous"
            bands = checked_bands(result, positions, z, confidence, together, 0)
        method = "profile" if kept_rows else "wald"
        intervals = estimator.conf_int(confidence, method=method)
        intervals = intervals.reshape(result.n_levels, -1, 2)
        share, axis = canvas.percent(confidence), result.features.axis
        interval_label = f"threshold, {share}\n{'' if kept_rows else 'Wald '}interval"
        name = getattr(y, "name", None)
        return cls(
            x=x,
            y=adjusted,
            taus=np.array(result.settings.taus),
            positions=positions,
            curves=result.predict(positions, z),
            bands=bands,
            thresholds=thresholds.copy(),
            intervals=intervals[:, result.layout.places.thresholds],
            band_label=f"{share} {band}\nband",
            interval_label=interval_label
            if result.layout.n_steps
            else "fixed threshold",
            x_name=result.features.x_name,
            y_name="y" if name in (None, "") else str(name),
            caption=caption,
            dates=axis.dates,
            zone=axis.tzinfo,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the given axes, or on a new figure."""
        ax = canvas.one_axes(ax, self.dates, self.zone)
        colours = canvas.level_colours(self.taus.size)
        positions = canvas.coordinates(self.positions, self.dates)
        extras = self._draw_points(ax)
        self.lines_ = [
            ax.plot(positions, curve, c=colour, lw=1.6, label=canvas.level_label(tau))[
                0
            ]
            for tau, curve, colour in zip(self.taus, self.curves, colours, strict=True)
        ]
        key = colours[0] if len(colours) == 1 else "0.3"
        if self.bands is not None:
            for band, colour in zip(self.bands, colours, strict=True):
                ax.fill_between(positions, *band.T, color=colour, alpha=0.25, lw=0)
            patch = canvas.library("patches").Patch
            extras.append(patch(color=key, alpha=0.25, lw=0, label=self.band_label))
        if self.thresholds.size:
            self._draw_thresholds(ax, colours)
            line = canvas.library("lines").Line2D
            extras.append(
                line([], [], c=key, marker="o", ms=4, label=self.interval_label)
            )
        ax.set_xlabel(self.x_name, **canvas.AS_TYPED)
        ax.set_ylabel(self.y_name, **canvas.AS_TYPED)
        if self.caption:
            caption = fill(self.caption, 75)
            ax.set_title(caption, loc="left", fontsize="small", **canvas.AS_TYPED)
        canvas.side_legend(ax, self.lines_[::-1] + extras)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _draw_points(self, ax: Any) -> list[Any]:
        """Draw the data, and return what the legend must say about them."""
        x = canvas.coordinates(self.x, self.dates)
        if x.size <= _MOST_DOTS:
            size = float(np.clip(250 / np.sqrt(x.size), 2, 14))
            ax.scatter(x, self.y, s=size, c="0.6", lw=0, alpha=0.7, rasterized=True)
            return []
        colours = canvas.library("colors")
        greys = colours.LinearSegmentedColormap.from_list("density", ["0.92", "0.55"])
        ax.hexbin(
            x, self.y, gridsize=110, bins="log", mincnt=1, cmap=greys, lw=0.1, zorder=0
        ).set_rasterized(True)
        label = f"{x.size:,} rows,\nlog density"
        return [canvas.library("patches").Patch(color="0.7", label=label)]

    def _draw_thresholds(self, ax: Any, colours: list[Any]) -> None:
        """Mark each bend, and stack the intervals in a strip below the data."""
        bottom, top = ax.get_ylim()
        spacing = (top - bottom) * min(0.03, 0.25 / len(colours))
        for row, colour in enumerate(colours):
            height = bottom - spacing * (len(colours) - row)
            places = canvas.coordinates(self.thresholds[row], self.dates)
            bends = np.interp(self.thresholds[row], self.positions, self.curves[row])
            # A Wald interval may run far beyond the data.
            ends = self.intervals[row].clip(self.positions[0], self.positions[-1])
            heights = np.full(places.size, height)
            ax.hlines(heights, *canvas.coordinates(ends, self.dates).T, color=colour)
            ax.plot(np.tile(places, 2), np.r_[heights, bends], "o", c=colour, ms=4)
            if len(colours) == 1:
                ax.vlines(places, heights, bends, color=colour, lw=0.8, ls=":")
        ax.axhline(bottom, c="0.85", lw=0.8)
        ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])
        ax.set_ylim(bottom - spacing * (len(colours) + 1), top)


def _held_covariates(result: Result, at: Mapping[int | str, Any]) -> tuple[Array, str]:
    """Return each covariate's value, and a caption that states them."""
    features = result.features
    names = features.names
    stated = {}
    for key, value in at.items():
        j = find_column(key, names, len(names), "a key of at")
        if j == features.position:
            raise ValueError(f"at holds {key!r}, which is x. Give only covariates.")
        stated[j] = features.axes[j].positions(value, f"at[{key!r}]").item()
    means = result.covariate_means()
    values = stated | {j: mean for j, mean in means.items() if j not in stated}
    named = list(values)[: max(_MOST_NAMED_COVARIATES, len(stated))]
    parts = []
    for j in named:
        axis = features.axes[j]
        shown = (
            axis.show(values[j]) if axis.dates or j in stated else f"{values[j]:.4g}"
        )
        parts.append(f"{names[j]} = {shown}")
    if len(named) < len(values):
        parts.append("the other covariates' means")
    caption = f"Curves and points at {', '.join(parts)}" if parts else ""
    return np.array([values.get(j, 0.0) for j in features.covariates]), caption


def _points(
    estimator: BentLineRegression, result: Result, X: Any, y: Any, held: Array
) -> tuple[Array, Array]:
    """Return x, and y as it would be at the held covariates."""
    if (X is None) != (y is None):
        raise ValueError("Pass both X and y, or neither to show the training rows.")
    if X is None:
        x, z, response = result.training_points("A plot without X and y")
    else:
        x, z = result.features.read(estimator, X)
        response = read_outcomes(X, y, None, x.size)[0]
    effects = result.reported()[result.central_level, result.layout.places.effects]
    return x.copy(), response - effects @ (z - held[:, None])
