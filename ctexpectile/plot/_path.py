"""Each parameter against tau, with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np

from ctexpectile._input.parameters import check_option
from ctexpectile._typing import Array
from ctexpectile.multi_expectile import BentLineMultiExpectileRegressor
from ctexpectile.plot import _canvas as canvas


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
    axes_, figure_
        What ``plot`` drew on, with one axes for each panel.
    """

    taus: Array
    names: list[str]
    estimates: Array
    intervals: Array
    level: float
    dates: Array
    zone: tzinfo | None = None
    percentiles: Array | None = None  # which stand on the axis, in place of `taus`

    @classmethod
    def from_estimator(
        cls,
        estimator: BentLineMultiExpectileRegressor,
        *,
        parameters: str | Sequence[str] | None = None,
        level: float = 0.95,
        ax: Any = None,
        **conf_int_options: Any,
    ) -> Self:
        """Draw the parameters of a fit with many levels.

        Parameters
        ----------
        estimator : BentLineMultiExpectileRegressor
        parameters : str or sequence of str, default=None
            Which of ``param_names_`` to show; by default all that are not aliased.
        level : float, default=0.95
        ax : matplotlib axes or array of axes, default=None
            One for each parameter.
        **conf_int_options
            Passed to ``conf_int``, such as ``method="bootstrap"``.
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
        intervals = estimator.conf_int(level, **conf_int_options)
        axis = result.features.axis
        return cls(
            taus=estimator.taus_.copy(),
            names=[names[row] for row in rows],
            estimates=estimator.params_.T[rows],
            intervals=intervals.transpose(1, 0, 2)[rows],
            level=level,
            dates=np.isin(rows, layout.places.thresholds) & axis.dates,
            zone=axis.tzinfo,
            percentiles=getattr(estimator, "percentiles_", None),
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the given axes, one for each parameter, or on a new figure."""
        axes = self._new_panels() if ax is None else np.ravel(ax)
        if axes.size != len(self.names):
            raise ValueError(
                f"Got {axes.size} axes for {len(self.names)} parameters. Pass one axes "
                "for each, or choose parameters to match."
            )
        places, end, label = self.taus, 1, "expectile level \N{GREEK SMALL LETTER TAU}"
        if self.percentiles is not None:
            places, end, label = self.percentiles, 100, "percentile"
        for k, panel in enumerate(axes):
            if self.dates[k]:
                canvas.date_ticks(panel.yaxis, self.zone)
            estimates = canvas.coordinates(self.estimates[k], self.dates[k])
            ends = canvas.coordinates(self.intervals[k], self.dates[k])
            panel.vlines(places, *ends.T, color=canvas.MAIN_COLOUR, alpha=0.45, lw=2)
            panel.plot(places, estimates, "o-", c=canvas.MAIN_COLOUR, ms=3.5, lw=1)
            panel.set_xlim(-0.02 * end, 1.02 * end)
            panel.set_xlabel(label)
            panel.set_ylabel(self.names[k], **canvas.AS_TYPED)
        caption = f"Estimates and {canvas.percent(self.level)} intervals"
        axes[0].set_title(caption, loc="left", fontsize="small")
        self.axes_, self.figure_ = axes, axes[0].figure
        return self

    def _new_panels(self) -> Array:
        count = len(self.names)
        n_columns = 2 if count == 4 else min(count, 3)
        n_rows = -(-count // n_columns)
        figure = canvas.library().figure(
            figsize=(max(3.2 * n_columns, 4.5), 2.7 * n_rows + 0.3),
            layout="constrained",
        )
        axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        return np.array(axes)
