"""The data with the fitted curves, their bands and the thresholds' intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from textwrap import fill
from typing import Any, Self

import numpy as np

from ctexpectile._base.groups import for_each_group
from ctexpectile._input.parameters import check_option, check_share
from ctexpectile._progress import showing
from ctexpectile._report.groups import group_name
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._curves import Drawn, subjects_of
from ctexpectile.plot._held import held_covariates

_N_POSITIONS = 200
_MOST_DOTS = 20_000
_MOST_LEVELS_WITH_BANDS = 5


@dataclass(eq=False, repr=False, kw_only=True)
class BentLineDisplay:
    """The data with the fitted curves, their bands and the thresholds' intervals.

    Make one with ``from_estimator``. Positions on x are numbers; dates are days
    since 1970. A grouped model has each group's levels one after another along every
    axis of length n_taus, with NaN where a group has no data or fewer thresholds.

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
    percentiles: Array | None = None  # which name the curves, in place of `taus`
    group_names: list[str] | None = None
    point_groups: Array | None = None  # each point's position in `group_names`

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        at: Mapping[int | str, Any] | None = None,
        level: float = 0.95,
        band: str | None = "auto",
        groups: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted regressor, of one level or many, with a colour for any group.

        Parameters
        ----------
        estimator : any regressor of this package
        X, y : array-like, default=None
            The points to show; by default the training rows. Past 20,000 they are
            drawn as a density.
        at : dict, default=None
            The value at which to hold each covariate, by name or position. Any other
            is held at its training mean, or a category at its commonest level. The
            points are moved to the same values, with the coefficients of the level
            nearest 0.5.
        level : float, default=0.95
        band : {"auto", "pointwise", "simultaneous", None}, default="auto"
            ``"auto"`` is pointwise for up to five levels, if the model kept its rows.
        groups : list, default=None
            The groups of a grouped model to draw, at most ten; by default all.
        ax : matplotlib axes, default=None
        """
        subjects = subjects_of(estimator, X, y, groups)
        confidence = check_share(level, "level")
        band = check_option(band, "band", "auto", "pointwise", "simultaneous", None)
        results = [subject.result for subject in subjects]
        first, kept_rows = results[0], results[0].sample is not None
        if band == "auto":
            few = first.n_levels <= _MOST_LEVELS_WITH_BANDS
            band = "pointwise" if few and kept_rows else None
        held, caption = held_covariates(results, at or {})
        spans = [subject.span for subject in subjects]
        knots = [*spans, *(result.solution.thresholds.ravel() for result in results)]
        evenly = np.linspace(np.min(spans), np.max(spans), _N_POSITIONS)
        positions = np.union1d(evenly, np.concatenate(knots))
        most = max(result.layout.n_thresholds for result in results)
        by_label = {
            each.label: (each, z) for each, z in zip(subjects, held, strict=True)
        }

        def drawn(label: Any) -> Drawn:
            subject, z = by_label[label]
            return subject.drawn(positions, z, confidence, band, most)

        with showing(bool(estimator.progress)):
            parts = for_each_group(by_label, drawn)
        x, adjusted, curves, bands, thresholds, intervals = map(
            np.concatenate, zip(*parts, strict=True)
        )
        share, axis = canvas.percent(confidence), first.features.axis
        interval_label = f"threshold, {share}\n{'' if kept_rows else 'Wald '}interval"
        if first.region.fixed:
            interval_label = "fixed threshold"
        name, grouped = getattr(y, "name", None), subjects[0].label is not None
        named = first.settings.percentiles
        sizes = [part.x.size for part in parts]
        return cls(
            x=x,
            y=adjusted,
            taus=np.concatenate([result.settings.taus for result in results]),
            percentiles=np.tile(named, len(subjects)) if named else None,
            positions=positions,
            curves=curves,
            bands=bands if band else None,
            thresholds=thresholds,
            intervals=intervals,
            band_label=f"{share} {band}\nband",
            interval_label=interval_label,
            x_name=first.features.x_name,
            y_name="y" if name in (None, "") else str(name),
            caption=caption,
            dates=axis.dates,
            zone=axis.tzinfo,
            group_names=list(map(group_name, by_label)) if grouped else None,
            point_groups=np.arange(len(sizes)).repeat(sizes) if grouped else None,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the given axes, or on a new figure."""
        ax = canvas.one_axes(ax, self.dates, self.zone)
        colours, labels = self._styles()
        positions = canvas.coordinates(self.positions, self.dates)
        extras = self._draw_points(ax)
        self.lines_ = []
        for curve, colour, label in zip(self.curves, colours, labels, strict=True):
            self.lines_ += ax.plot(positions, curve, c=colour, lw=1.6, label=label)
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
        if self.group_names is None:
            canvas.side_legend(ax, self.lines_[::-1] + extras)
        else:
            n_levels = self.taus.size // len(self.group_names)
            canvas.side_legend(ax, self.lines_[::n_levels] + extras)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _styles(self) -> tuple[list[Any], list[str]]:
        """Return each curve's colour and label: its group's, or else its level's."""
        if self.group_names is None:
            named = [] if self.percentiles is None else [self.percentiles]
            labels = list(map(canvas.level_label, self.taus, *named))
            return canvas.level_colours(self.taus.size), labels
        owners = np.arange(self.taus.size) * len(self.group_names) // self.taus.size
        colours = canvas.group_colours(len(self.group_names))
        return [colours[k] for k in owners], [self.group_names[k] for k in owners]

    def _draw_points(self, ax: Any) -> list[Any]:
        """Draw the data, and return what the legend must say about them."""
        x = canvas.coordinates(self.x, self.dates)
        if x.size <= _MOST_DOTS:
            size = float(np.clip(250 / np.sqrt(x.size), 2, 14))
            style: dict[str, Any] = {"c": "0.6", "alpha": 0.7}
            if self.group_names is not None:
                by_group = np.array(canvas.group_colours(len(self.group_names)))
                style = {"c": by_group[self.point_groups], "alpha": 0.4}
            ax.scatter(x, self.y, s=size, lw=0, rasterized=True, **style)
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
