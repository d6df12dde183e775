"""The data with the fitted curves, their bands and the thresholds' intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any, Self

import numpy as np

from ctexpectile._inference.covariance.absorbed import absorbs_clusters
from ctexpectile._input.containers import name_of
from ctexpectile._input.parameters import check_flag, check_option, check_share
from ctexpectile._progress import showing
from ctexpectile._report.rounding import percent
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot import _panels as grid
from ctexpectile.plot._axis import Placing, placing, use_link_scale
from ctexpectile.plot._curves import Drawn, Sets, Subject, positions_for
from ctexpectile.plot._inverse import monotone_inverse
from ctexpectile.plot._marks import (
    draw_band,
    draw_points,
    draw_strip,
    far_outliers,
    make_room,
    same_limits,
    tell_points_apart,
)
from ctexpectile.plot._subjects import scene_of

# The palette has ten colours that can be told apart. More groups get a panel each.
_MOST_GROUPS_TOGETHER = 10
# With more levels, bands would hide each other, so band="auto" draws none.
_MOST_LEVELS_WITH_BANDS = 5


@dataclass(eq=False, repr=False, kw_only=True)
class BentLineDisplay:
    """The data with the fitted curves, their bands and the thresholds' intervals.

    Make one with ``from_estimator``. Positions on x are numbers; dates are days
    since 1970. A grouped model has each group's curves one after another along every
    axis of length n_taus, with NaN where a group has no data or fewer thresholds.

    Attributes
    ----------
    x, y : ndarray of shape (n_samples,)
        The points, with y adjusted to the covariates' reference values. Binomial
        outcomes of 0 and 1 become proportions in bins of x. A rate whose exposure is
        tiny is pooled with its neighbours in x.
    positions : ndarray of shape (n_positions,)
    curves : ndarray of shape (n_taus, n_positions)
    bands : ndarray of shape (n_taus, n_positions, 2) or None
    thresholds : ndarray of shape (n_taus, n_thresholds)
        For a bent cable, the start and the end of its transition.
    intervals : ndarray of shape (n_taus, n_thresholds, 2)
    sets : list
        For each curve and threshold, the pieces of the set whose hull is the interval.
    counterfactuals : ndarray of shape (n_taus, n_positions) or None
        The line before each fixed jump, carried on to the next threshold; else NaN.
    weights : ndarray of shape (n_samples,) or None
        The points' areas are in proportion to these, but none is too small to see.
    panels : list of BentLineDisplay, or None
        One for each column or group, if they are drawn apart. The attributes above are
        then the first's.
    ax_, axes_, figure_, lines_
        The first axes that ``plot`` drew on and all of them, and each curve's line.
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
    kind: str = "expectile"
    by: str = ""  # the columns that name the groups
    is_back_transformed: bool = False
    panels: list[Any] | None = None
    is_gradual: bool = False  # whether the two thresholds are a transition's ends
    y_scale: str = ""  # "log" or "logit", if the axis is to be on the link's scale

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
        scale: str = "response",
        counterfactual: bool = False,
        inverse_func: Callable[[Array], Array] | None = None,
        groups: Any = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Draw a fitted regressor, with a colour for each curve or group.

        An additive model gets a panel for each column, as do more than ten groups.

        Parameters
        ----------
        estimator : any regressor of this package
        X, y, sample_weight : array-like, default=None
            The points to show; by default the training rows, with their weights. Past
            20,000 they are drawn as a density.
        at : dict, default=None
            The reference value of each covariate, by name or position. Any other takes
            its training mean, or its commonest value if it is a category or has only
            two. Another column that bends is averaged over, as in partial dependence.
            The points are adjusted to the same values, as partial residuals, with the
            coefficients of the central curve.
        level : float, default=0.95
            The confidence level.
        band : {"auto", "pointwise", "simultaneous", None}, default="auto"
            ``"auto"`` is pointwise for up to five values of tau, if the model kept its
            rows.
        scale : {"response", "link"}, default="response"
            ``"link"`` gives a ``family`` a log or logit axis, on which its curve is a
            bent line. The ticks, and the display's attributes, stay in y's own units. A
            point at 0 or 1, which that axis cannot show, is a triangle on its edge.
        counterfactual : bool, default=False
            Whether to carry the earlier trend on past each fixed jump, as a dashed
            line.
        inverse_func : callable, default=None
            Takes the points, curves and bands back to y's original scale, such as
            ``np.exp`` for a model of its logarithm. A mean of logarithms becomes a
            geometric mean. What lies past a turning point or a pole, as a negative
            square root does, is drawn at that point.
        groups : list, default=None
            The groups of a grouped model to draw, at most 250; by default all.
        name : str, default=None
            What the legend calls the model, as typed.
        ax : matplotlib axes or array of axes, default=None
            An array has one for each column or group.
        **kwargs
            Passed to matplotlib's ``plot`` for the curves.
        """
        scene = scene_of(estimator, X, y, sample_weight, groups, at)
        subjects, first = scene.subjects, scene.subjects[0].result
        confidence = check_share(level, "level")
        band = check_option(band, "band", "auto", "pointwise", "simultaneous", None)
        if band == "auto":
            few = first.n_levels <= _MOST_LEVELS_WITH_BANDS
            band = "pointwise" if few and first.sample is not None else None
        carries_on = check_flag(counterfactual, "counterfactual")
        if inverse_func is not None and not callable(inverse_func):
            raise ValueError(
                "inverse_func must be a function, such as np.exp, got "
                f"{inverse_func!r}."
            )
        is_on_link = check_option(scale, "scale", "response", "link") == "link"
        if is_on_link and inverse_func is not None:
            raise ValueError(
                "scale='link' shows the scale on which the curve is a bent line, and "
                "inverse_func leaves that scale. Use only one of them."
            )
        are_apart = scene.kind == "columns" or (
            scene.kind == "groups"
            and (len(subjects) > _MOST_GROUPS_TOGETHER or np.size(ax) > 1)
        )
        together = [[each] for each in subjects] if are_apart else [subjects]
        positions = list(map(positions_for, together))
        most = max(each.result.layout.n_thresholds for each in subjects)

        def drawn(k: int) -> tuple[Drawn, Sets]:
            subject, sets = subjects[k], subjects[k].sets(confidence)
            count = subject.result.layout.n_thresholds if are_apart else most
            own = positions[k * are_apart]
            return subject.drawn(own, confidence, band, count, sets), sets

        with showing(getattr(estimator, "progress", False) is True):
            parts = scene.for_each(drawn)
        displays, titles = [], grid.titles(scene.by, [each.name for each in subjects])
        for k, (members, places) in enumerate(zip(together, positions, strict=True)):
            own = parts[k : k + len(members)]
            display = cls._of(members, own, places, confidence, band)
            display.y_name = name_of(y) or display.y_name
            display.name, display.by = name, scene.by
            display.y_scale = first.settings.loss.link_name if is_on_link else ""
            if scene.kind == "groups" and not are_apart:
                display.group_names = [each.name for each in members]
                sizes = [part.x.size for part, _ in own]
                display.point_groups = np.arange(len(sizes)).repeat(sizes)
            elif scene.kind == "groups":
                display.caption = titles[k]
            if carries_on:
                display.counterfactuals = np.vstack(
                    [x.carried_on(places) for x in members]
                )
            if inverse_func is not None:
                display._transform(inverse_func)
            displays.append(display)
        panels = displays if are_apart else None
        return replace(displays[0], caption=scene.caption, panels=panels).plot(
            ax, **kwargs
        )

    @classmethod
    def _of(
        cls,
        subjects: list[Subject],
        parts: list[tuple[Drawn, Sets]],
        positions: Array,
        confidence: float,
        band: str | None,
    ) -> Self:
        """Return the display of the subjects that share one axes."""
        x, y, weights, curves, bands, thresholds, intervals = map(
            np.concatenate, zip(*(drawn for drawn, _ in parts), strict=True)
        )
        results = [each.result for each in subjects]
        first, share = results[0], percent(confidence)
        interval_label = (
            f"threshold, {share}\n{'' if first.sample else 'Wald '}interval"
        )
        if not first.layout.shape.is_sharp:
            interval_label = f"transition's ends,\n{share} intervals"
        elif not first.layout.free_thresholds:
            interval_label = "fixed threshold"
        elif np.isnan(intervals).all():
            interval_label = "threshold"
        absorbed = any(map(absorbs_clusters, results))
        binned = any(each.is_binary for each in subjects)
        weighted = binned or any(each.points.weights is not None for each in subjects)
        is_pooled = x.size < sum(each.points.x.size for each in subjects)
        named = canvas.percentiles_of(first)
        return cls(
            x=x,
            y=y,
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
            y_name=first.features.y_name,
            caption="",
            dates=first.features.axis.dates,
            zone=first.features.axis.tzinfo,
            sets=[each for _, sets in parts for each in sets],
            weights=weights if weighted else None,
            points_label=_points_label(
                binned, is_pooled, first.layout.centring.kept.size > 0
            ),
            jumps=bool(first.layout.shape.jumps),
            kind=first.settings.kind,
            is_gradual=not first.layout.shape.is_sharp,
        )

    def _transform(self, function: Callable[[Array], Array]) -> None:
        """Take all that is on y's scale back to its original one."""
        drawn = [self.y, self.curves, self.bands, self.counterfactuals]
        values = np.concatenate([each.ravel() for each in drawn if each is not None])
        back = monotone_inverse(function, values, float(np.nanmedian(self.curves)))
        self.y, self.curves = back(self.y), back(self.curves)
        if self.bands is not None:
            self.bands = np.sort(back(self.bands), axis=-1)
        if self.counterfactuals is not None:
            self.counterfactuals = back(self.counterfactuals)
        self.y_name = f"{self.y_name}, back-transformed"
        self.is_back_transformed = True

    def plot(self, ax: Any = None, *, name: str | None = None, **kwargs: Any) -> Self:
        """Draw on the given axes, or on a new figure, as in ``from_estimator``."""
        panels = self.panels or [self]
        is_new, of_groups = ax is None, bool(self.by)
        if is_new:
            ax = (
                grid.new_axes([np.append(x.y, x.curves) for x in panels], of_groups)
                if self.panels
                else canvas.new_axes()
            )
        axes = np.ravel(ax)
        if axes.size != len(panels):
            remedy = "Pass as many, or leave ax out"
            if self.by:
                remedy += (
                    ", or choose up to ten groups, as with groups=model.groups_[:10]"
                )
            raise ValueError(
                f"This picture needs {len(panels)} axes, got {axes.size}. {remedy}."
            )
        drawn = [
            x._draw(y, name or self.name, kwargs)
            for x, y in zip(panels, axes, strict=True)
        ]
        corner, keys = 0, [key for _, own in drawn for key in own]
        if self.panels:
            if is_new:
                corner = axes[0].get_gridspec().ncols - 1  # the first row's last panel
                grid.label_once(axes, of_groups, self.caption)
            elif not of_groups:
                canvas.title(axes[0], self.caption)
            keys = grid.gather_keys(keys, axes[corner])
        canvas.legend(axes[corner], drawn[corner][0], keys, "label" in kwargs)
        self.lines_: list[Any] = [line for each in panels for line in each.lines_]
        self.ax_, self.axes_, self.figure_ = axes[0], axes, axes[0].figure
        return self

    def _draw(
        self, ax: Any, name: str | None, kwargs: dict[str, Any]
    ) -> tuple[list[Any], list[Any]]:
        """Draw one panel, and return the curves and the keys for its legend."""
        place = placing(ax.xaxis, self.dates, self.zone, self.x)
        positions, ink = place(self.positions), canvas.ink(ax)
        if ax.get_xscale() == "log":  # It would draw a line to 0 as a plateau.
            positions = np.where(positions > 0, positions, np.nan)
        if self.y_scale:
            use_link_scale(ax, self.y_scale, np.append(self.y, self.curves))
        self.lines_ = []
        is_one_colour = bool({"c", "color"} & kwargs.keys())
        for k, style in enumerate(self._styles(ax, name, is_one_colour)):
            style = canvas.line_style(style, kwargs)
            self.lines_ += ax.plot(*self._broken(k, positions, self.curves[k]), **style)
        colours = [line.get_color() for line in self.lines_]
        per_group = len(colours) // len(self.group_names or colours)
        of_points = None
        if self.point_groups is not None:
            by_group = canvas.library("colors").to_rgba_array(colours[::per_group])
            of_points = by_group[self.point_groups]
        with same_limits(ax):
            keys = draw_points(
                ax, place(self.x), self.y, self.weights, of_points, self.points_label
            )
        if len(colours) == 1:
            tell_points_apart(ax, colours[0])
        beyond = np.empty(0)  # what the axes hold only if it is near the data
        if self.bands is not None:
            beyond = self.bands.ravel()
            for k, band in enumerate(self.bands):
                draw_band(ax, *self._broken(k, positions, band), colours[k])
        if self.counterfactuals is not None:
            beyond = np.append(beyond, self.counterfactuals)
            style = {"ls": "--", "lw": 1.2}
            with same_limits(ax):
                for k, line in enumerate(self.counterfactuals):
                    ax.plot(
                        *self._broken(k, positions, line), color=colours[k], **style
                    )
            keys += ax.plot(
                [], [], color=ink, label="earlier trend,\ncarried on", **style
            )
        share = (
            self._draw_thresholds(ax, place, colours) if self.thresholds.size else 0.0
        )
        # A quantile ignores gross outliers, and so can its picture.
        is_far = far_outliers(self.y, self.curves) & (self.kind == "quantile")
        shown = np.append(self.y[~is_far], self.curves)
        fits = make_room(ax, positions[-1], shown, beyond, share)
        # The keys take the colour of the one curve, or of the middle one.
        colour = colours[len(colours) // 2]
        if self.bands is not None and np.isfinite(self.bands).all(axis=-1).any():
            label = self.band_label + ("" if fits else ", cut off\nwhere it flares")
            keys.append(
                ax.fill_between([], [], color=colour, alpha=0.25, lw=0, label=label)
            )
        if self.is_gradual and np.ptp(self.thresholds):
            style = {"color": colour, "alpha": 0.08, "lw": 0, "zorder": 0}
            keys.append(
                ax.axvspan(*place(self.thresholds[0]), label="transition", **style)
            )
        if self.thresholds.size:
            mark = "o" if self.interval_label.endswith("threshold") else "o-"
            keys += ax.plot(
                [],
                [],
                mark,
                color=colour if len(colours) == 1 else ink,
                ms=4,
                label=self.interval_label,
            )
        canvas.label(ax.xaxis, self.x_name)
        canvas.label(ax.yaxis, self.y_name)
        hidden = f"Outliers beyond the axes: {is_far.sum()}" if is_far.any() else ""
        canvas.title(ax, ". ".join(filter(None, [self.caption, hidden])))
        self.ax_, self.axes_, self.figure_ = ax, np.array([ax]), ax.figure
        return self.lines_[:: per_group if self.group_names else -1], keys

    def _broken(self, k: int, positions: Array, values: Array) -> tuple[Array, Array]:
        """Return what to draw along curve k, with a hole at each of its jumps."""
        places = self.thresholds[k] if self.jumps else np.empty(0)
        rows = self.positions.searchsorted(places[~np.isnan(places)])
        with_holes = np.insert(values, rows, np.nan, axis=0)
        return np.insert(positions, rows, positions[rows]), with_holes

    def _styles(
        self, ax: Any, name: str | None, is_one_colour: bool
    ) -> list[dict[str, Any]]:
        """Return each curve's keywords: its group's, or else its level's."""
        count = self.taus.size
        if self.group_names is None:
            named = [] if self.percentiles is None else [self.percentiles]
            labels = list(map(canvas.level_label, self.taus, *named))
            if count == 1 and self.kind != "percentile":
                labels = [canvas.curve_label(self.kind, self.taus[0])]
                labels[0] += ",\nback-transformed" * self.is_back_transformed
            styles = canvas.level_styles(ax, count)
        else:
            owners = np.arange(count) * len(self.group_names) // count
            by_group = canvas.group_styles(ax, len(self.group_names), is_one_colour)
            prefix = f"{self.by} = " if self.by else ""
            labels = [prefix + self.group_names[k] for k in owners]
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
            return draw_strip(
                ax, place, sets[:1], self.thresholds[:1], [canvas.ink(ax)]
            )
        return draw_strip(ax, place, sets, self.thresholds, colours)


def _points_label(is_binned: bool, is_pooled: bool, has_covariates: bool) -> str | None:
    """Say what the points are, if they are not the rows as they were given."""
    if is_binned:
        return (
            "partial residuals," if has_covariates else "proportions"
        ) + "\nin bins of x"
    what = "partial residuals" if has_covariates else None
    return f"{what or 'rates'}, pooled where\nexposure is tiny" if is_pooled else what
