"""The data with the fitted curves, their bands and the thresholds' intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np

from ctexpectile._base.groups import for_each_group
from ctexpectile._inference.absorbed import absorbs_clusters
from ctexpectile._input.containers import name_of
from ctexpectile._input.parameters import check_flag, check_option, check_share
from ctexpectile._progress import showing
from ctexpectile._report.groups import group_name
from ctexpectile._report.rounding import percent
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import Placing, placing
from ctexpectile.plot._covariates import reference_covariates
from ctexpectile.plot._curves import Drawn, Sets, subjects_of
from ctexpectile.plot._marks import draw_band, draw_points, draw_strip, make_room

# Points along each curve. More make a band smoother, and slower to compute.
_N_POSITIONS = 200
# Further points for a logarithmic axis, which trade the same.
_N_LOG_POSITIONS = 30
# With more levels, bands would hide each other, so band="auto" draws none.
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
        The points, with y adjusted to the covariates' reference values. Binomial
        outcomes of 0 and 1 become proportions in bins of x.
    positions : ndarray of shape (n_positions,)
    curves : ndarray of shape (n_taus, n_positions)
    bands : ndarray of shape (n_taus, n_positions, 2) or None
    thresholds : ndarray of shape (n_taus, n_thresholds)
    intervals : ndarray of shape (n_taus, n_thresholds, 2)
    sets : list
        For each curve and threshold, the pieces of the set whose hull is the interval.
    counterfactuals : ndarray of shape (n_taus, n_positions) or None
        The line before each fixed jump, carried on to the next threshold; else NaN.
    weights : ndarray of shape (n_samples,) or None
        The points' areas are in proportion to these.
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
    sets: Sets | None = None
    weights: Array | None = None
    name: str | None = None
    points_label: str | None = None  # what the points are, if they are not rows
    jumps: bool = False  # whether the curves break at their thresholds
    counterfactuals: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        sample_weight: Any = None,
        at: Mapping[int | str, Any] | None = None,
        level: float = 0.95,
        band: str | None = "auto",
        counterfactual: bool = False,
        groups: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Draw a fitted regressor, of one level or many, with a colour for any group.

        Parameters
        ----------
        estimator : any regressor of this package
        X, y, sample_weight : array-like, default=None
            The points to show; by default the training rows, with their weights. Past
            20,000 they are drawn as a density.
        at : dict, default=None
            The reference value of each covariate, by name or position. Any other takes
            its training mean, or its commonest category level. The points are adjusted
            to the same values, as partial residuals, with the coefficients of the level
            nearest 0.5.
        level : float, default=0.95
            The confidence level.
        band : {"auto", "pointwise", "simultaneous", None}, default="auto"
            ``"auto"`` is pointwise for up to five levels, if the model kept its rows.
        counterfactual : bool, default=False
            Whether to carry the earlier trend on past each fixed jump, as a dashed
            line.
        groups : list, default=None
            The groups of a grouped model to draw, at most ten; by default all.
        name : str, default=None
            What the legend calls the model.
        ax : matplotlib axes, default=None
        **kwargs
            Passed to matplotlib's ``plot`` for the curves.
        """
        subjects = subjects_of(estimator, X, y, sample_weight, groups)
        confidence = check_share(level, "level")
        band = check_option(band, "band", "auto", "pointwise", "simultaneous", None)
        results = [subject.result for subject in subjects]
        first = results[0]
        kept_rows = results[0].sample is not None
        if band == "auto":
            few = first.n_levels <= _MOST_LEVELS_WITH_BANDS
            band = "pointwise" if few and kept_rows else None
        references, caption = reference_covariates(results, at or {})
        spans = [subject.span for subject in subjects]
        knots = [*spans, *(result.solution.thresholds.ravel() for result in results)]
        has_jumps = bool(first.layout.shape.jumps)
        if (
            has_jumps
        ):  # The curve has one value on a threshold, and another just before.
            knots.append(np.nextafter(np.concatenate(knots[len(spans) :]), -np.inf))
        carried = None
        evenly = np.linspace(np.min(spans), np.max(spans), _N_POSITIONS)
        if 0 < 20 * evenly[0] < evenly[-1]:  # These keep a logarithmic axis smooth.
            knots.append(np.geomspace(evenly[0], evenly[-1], _N_LOG_POSITIONS)[1:-1])
        positions = np.union1d(evenly, np.concatenate(knots))
        if check_flag(counterfactual, "counterfactual"):
            pairs = zip(subjects, references, strict=True)
            carried = np.vstack([each.carried_on(positions, z) for each, z in pairs])
        most = max(result.layout.n_thresholds for result in results)
        by_label = {
            each.label: (each, z) for each, z in zip(subjects, references, strict=True)
        }

        sets: Sets = []

        def drawn(label: Any) -> Drawn:
            subject, z = by_label[label]
            own = subject.sets(confidence)
            sets.extend(own)
            return subject.drawn(positions, z, confidence, band, most, own)

        with showing(bool(estimator.progress)):
            parts = for_each_group(by_label, drawn)
        x, adjusted, weights, curves, bands, thresholds, intervals = map(
            np.concatenate, zip(*parts, strict=True)
        )
        share = percent(confidence)
        axis = first.features.axis
        interval_label = f"threshold, {share}\n{'' if kept_rows else 'Wald '}interval"
        if first.region.fixed:
            interval_label = "fixed threshold"
        absorbed = any(map(absorbs_clusters, results))
        grouped = subjects[0].label is not None
        binned = any(each.is_binary for each in subjects)
        weighted = binned or any(each.points.weights is not None for each in subjects)
        named = canvas.percentiles_of(first)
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
            band_label=f"{share} {band}\nband{' for the shape' if absorbed else ''}",
            interval_label=interval_label,
            x_name=first.features.x_name,
            y_name=name_of(y) or first.features.y_name,
            caption=caption,
            dates=axis.dates,
            zone=axis.tzinfo,
            group_names=list(map(group_name, by_label)) if grouped else None,
            point_groups=np.arange(len(sizes)).repeat(sizes) if grouped else None,
            sets=sets,
            weights=weights if weighted else None,
            points_label="proportions\nin bins of x" if binned else None,
            name=name,
            jumps=has_jumps,
            counterfactuals=carried,
        ).plot(ax, **kwargs)

    def plot(self, ax: Any = None, *, name: str | None = None, **kwargs: Any) -> Self:
        """Draw on the given axes, or on a new figure, as in ``from_estimator``."""
        ax = canvas.one_axes(ax)
        place = placing(ax.xaxis, self.dates, self.zone)
        positions = place(self.positions)
        styles = self._styles(ax, name or self.name)
        self.lines_ = []
        for k, (curve, style) in enumerate(zip(self.curves, styles, strict=True)):
            style = canvas.line_style(style, kwargs)
            self.lines_ += ax.plot(*self._broken(k, positions, curve), **style)
        colours = [line.get_color() for line in self.lines_]
        per_group = len(colours) // len(self.group_names or colours)
        of_points = None
        if self.point_groups is not None:
            by_group = canvas.library("colors").to_rgba_array(colours[::per_group])
            of_points = by_group[self.point_groups]
        keys = draw_points(
            ax, place(self.x), self.y, self.weights, of_points, self.points_label
        )
        if self.bands is not None:
            for k, (band, colour) in enumerate(zip(self.bands, colours, strict=True)):
                draw_band(ax, *self._broken(k, positions, band), colour)
            style = {"color": "0.3", "alpha": 0.25, "lw": 0, "label": self.band_label}
            keys.append(ax.fill_between([], [], **style))
        if self.counterfactuals is not None:
            style = {"ls": "--", "lw": 1.2}
            for k, line in enumerate(self.counterfactuals):
                ax.plot(*self._broken(k, positions, line), color=colours[k], **style)
            keys += ax.plot(
                [], [], color="0.3", label="earlier trend,\ncarried on", **style
            )
        share = 0.0
        if self.thresholds.size:
            share = self._draw_thresholds(ax, place, colours)
            keys += ax.plot([], [], "o-", color="0.3", ms=4, label=self.interval_label)
        make_room(ax, positions[0], np.append(self.y, self.curves), self.bands, share)
        ax.set_xlabel(self.x_name, **canvas.AS_TYPED)
        ax.set_ylabel(self.y_name, **canvas.AS_TYPED)
        canvas.title(ax, self.caption)
        canvas.legend(ax, self.lines_[:: per_group if self.group_names else -1], keys)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    def _broken(self, k: int, positions: Array, values: Array) -> tuple[Array, Array]:
        """Return what to draw along curve k, with a hole at each of its jumps."""
        places = self.thresholds[k] if self.jumps else np.empty(0)
        rows = self.positions.searchsorted(places[~np.isnan(places)])
        with_holes = np.insert(values, rows, np.nan, axis=0)
        return np.insert(positions, rows, positions[rows]), with_holes

    def _styles(self, ax: Any, name: str | None) -> list[dict[str, Any]]:
        """Return each curve's keywords: its group's, or else its level's."""
        count = self.taus.size
        if self.group_names is None:
            named = [] if self.percentiles is None else [self.percentiles]
            labels = list(map(canvas.level_label, self.taus, *named))
            styles = canvas.level_styles(ax, count)
        else:
            owners = np.arange(count) * len(self.group_names) // count
            by_group = canvas.group_styles(ax, len(self.group_names))
            labels = [self.group_names[k] for k in owners]
            styles = [by_group[k] for k in owners]
        return [
            {"lw": 1.6, "label": canvas.named(name, label, count == 1), **style}
            for label, style in zip(labels, styles, strict=True)
        ]

    def _draw_thresholds(self, ax: Any, place: Placing, colours: list[Any]) -> float:
        """Mark each threshold, and return the share of the axes that its set takes."""
        for places, curve, colour in zip(
            self.thresholds, self.curves, colours, strict=True
        ):
            bends = np.interp(places, self.positions, curve)
            if self.jumps:
                before = np.interp(np.nextafter(places, -np.inf), self.positions, curve)
                ax.vlines(place(places), before, bends, color=colour, lw=0.8, ls=":")
            else:
                ax.plot(place(places), bends, "o", color=colour, ms=4)
        sets = self.sets or [list(each[:, None]) for each in self.intervals]
        # A Wald interval may run far beyond the data, or be missing.
        low, high = self.positions[[0, -1]]
        sets = [[pieces.clip(low, high) for pieces in own] for own in sets]
        marks = np.dstack([self.thresholds, self.intervals])
        shared = bool((marks == marks[0]).all())
        if shared and len(sets) > 1:
            return draw_strip(ax, place, sets[:1], self.thresholds[:1], ["0.3"])
        return draw_strip(ax, place, sets, self.thresholds, colours)
