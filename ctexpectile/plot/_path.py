"""Each parameter against tau, with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np

from ctexpectile._inference.intervals.wald import standard_errors
from ctexpectile._input.parameters import check_option
from ctexpectile._report.rounding import percent
from ctexpectile._typing import Array
from ctexpectile.multi_expectile import BentLineMultiExpectileRegressor
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import placing
from ctexpectile.plot._marks import same_limits

_OF_CONF_INT = ("method", "n_resamples", "random_state", "progress")
# A panel holds intervals that reach past the estimates by up to so many of their median
# standard error. More would let one long interval flatten the path.
_MOST_ERRORS = 6.0


@dataclass(eq=False, repr=False, kw_only=True)
class ExpectilePathDisplay:
    """Each parameter against tau, with intervals, in a panel of its own.

    Make one with ``from_estimator``.

    Attributes
    ----------
    taus : ndarray of shape (n_taus,)
    names : list of str
    estimates : ndarray of shape (n_panels, n_taus)
    intervals : ndarray of shape (n_panels, n_taus, 2)
    dates : ndarray of bool, of shape (n_panels,)
        Which panels hold dates, as days since 1970.
    axes_, figure_, lines_
        What ``plot`` drew on, with one axes and one line for each panel.
    """

    taus: Array
    names: list[str]
    estimates: Array
    intervals: Array
    level: float
    dates: Array
    zone: tzinfo | None = None
    percentiles: Array | None = None  # which stand on the axis, in place of `taus`
    name: str | None = None
    reach: Array | None = None  # how far each panel goes past its estimates, at most

    @classmethod
    def from_estimator(
        cls,
        estimator: BentLineMultiExpectileRegressor,
        *,
        parameters: str | Sequence[str] | None = None,
        level: float = 0.95,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Draw the parameters of a fit with several expectile levels.

        Parameters
        ----------
        estimator : BentLineMultiExpectileRegressor
        parameters : str or sequence of str, default=None
            Which of ``param_names_`` to show; by default all that are not aliased.
        level : float, default=0.95
            The confidence level.
        name : str, default=None
            What a legend calls the model.
        ax : matplotlib axes or array of axes, default=None
            One for each parameter.
        **kwargs
            ``method``, ``n_resamples``, ``random_state`` and ``progress`` go to
            ``conf_int``, and the others to matplotlib's ``plot``.
        """
        result = canvas.fitted_result(
            estimator,
            BentLineMultiExpectileRegressor,
            "a BentLineMultiExpectileRegressor",
        )
        layout, names = result.layout, estimator.param_names_
        everything = np.arange(len(names))
        if parameters is None:
            rows = np.delete(everything, layout.aliased)
        else:
            wanted: list[Any] = np.ravel(parameters).tolist()
            rows = np.array(
                [
                    names.index(check_option(each, "parameters", *names))
                    for each in wanted or [parameters]
                ]
            )
        options = {key: kwargs.pop(key) for key in _OF_CONF_INT if key in kwargs}
        intervals = estimator.conf_int(level, **options)
        axis = result.features.axis
        reach = _MOST_ERRORS * np.median(standard_errors(result), axis=0)
        reach[layout.indices.thresholds] = np.inf  # The range of x bounds those.
        return cls(
            taus=estimator.taus_.copy(),
            names=[names[row] for row in rows],
            estimates=estimator.params_.T[rows],
            intervals=intervals.transpose(1, 0, 2)[rows],
            level=level,
            dates=np.isin(rows, layout.indices.thresholds) & axis.dates,
            zone=axis.tzinfo,
            percentiles=getattr(estimator, "percentiles_", None),
            name=name,
            reach=np.where(reach > 0, reach, np.inf)[rows],
        ).plot(ax, **kwargs)

    def plot(self, ax: Any = None, *, name: str | None = None, **kwargs: Any) -> Self:
        """Draw on the given axes, one for each parameter, or on a new figure."""
        axes = self._new_panels() if ax is None else np.ravel(ax)
        if axes.size != len(self.names):
            raise ValueError(
                f"Got {axes.size} axes for {len(self.names)} parameters. Pass one axes "
                "for each, or choose parameters to match."
            )
        places = self.taus
        end = 1
        label = "expectile level \N{GREEK SMALL LETTER TAU}"
        if self.percentiles is not None:
            places = self.percentiles
            end = 100
            label = "percentile"
        name = name or self.name
        style = canvas.line_style(
            {"marker": "o", "ms": 3.5, "lw": 1, "label": name}, kwargs
        )
        self.lines_ = []
        is_cut = False
        for k, panel in enumerate(axes):
            place = placing(panel.yaxis, self.dates[k], self.zone)
            self.lines_ += panel.plot(places, place(self.estimates[k]), **style)
            colour = self.lines_[-1].get_color()
            is_cut |= _draw_intervals(
                panel,
                places,
                place(self.estimates[k]),
                place(self.intervals[k]),
                np.inf if self.reach is None else self.reach[k],
                colour,
            )
            panel.update_datalim([(0, 0), (end, 0)], updatey=False)
            canvas.label(panel.xaxis, label)
            canvas.label(panel.yaxis, self.names[k])
        title = f"Estimates and {percent(self.level)} intervals"
        canvas.title(axes[0], title + ", cut off at arrows" * is_cut)
        if name is not None:
            canvas.legend(axes[0], self.lines_[:1], is_theirs="label" in kwargs)
        self.axes_ = axes
        self.figure_ = axes[0].figure
        return self

    def _new_panels(self) -> Array:
        count = len(self.names)
        axes = canvas.new_panels(count, 2 if count == 4 else 3, (2.9, 2.6))
        for panel in axes:
            panel.set_gid(None)  # A legend beside one panel would shrink them all.
        return axes


def _draw_intervals(
    ax: Any,
    positions: Array,
    estimates: Array,
    intervals: Array,
    reach: float,
    colour: Any,
) -> bool:
    """Draw the intervals, with an arrow on any that the axes cut off. Say if one is."""
    with same_limits(ax):
        ax.vlines(positions, *intervals.T, color=colour, alpha=0.45, lw=2)
    shown = intervals.clip(np.nanmin(estimates) - reach, np.nanmax(estimates) + reach)
    ends = shown[np.isfinite(shown)]
    ax.update_datalim([(positions[0], end) for end in ends])
    ax.autoscale_view()
    is_cut = (shown != intervals) & np.isfinite(shown)
    for side, marker in enumerate("v^"):
        if (rows := is_cut[:, side]).any():
            ax.plot(positions[rows], shown[rows, side], marker, color=colour, ms=5)
    return bool(is_cut.any())
