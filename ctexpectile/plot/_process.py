"""The test's process against its critical value."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np

from ctexpectile._input.parameters import check_share
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.threshold_test import ThresholdTest


@dataclass(eq=False, repr=False, kw_only=True)
class ThresholdTestDisplay:
    """The test's process against its critical value.

    Make one with ``from_estimator``. The test rejects exactly when a curve passes
    a dashed line. Positions on x are numbers; dates are days since 1970.

    Attributes
    ----------
    candidates : ndarray of shape (n_candidates,)
    process : ndarray of shape (n_taus, n_candidates)
        On the scale of the test's statistic.
    critical_value : float
        Infinite if the draws are too few to reject at this significance.
    ax_, figure_, lines_
        What ``plot`` drew on, and each level's line.
    """

    candidates: Array
    process: Array
    taus: Array
    critical_value: float
    significance: float
    pvalue: float
    x_name: str
    dates: bool = False
    zone: tzinfo | None = None
    method: str = "cusum"

    @classmethod
    def from_estimator(
        cls,
        estimator: ThresholdTest,
        *,
        significance: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted test, of one level or many.

        Parameters
        ----------
        estimator : ThresholdTest
        significance : float, default=None
            By default the test's own.
        ax : matplotlib axes, default=None
        """
        evidence = canvas.fitted_result(estimator, ThresholdTest, "a ThresholdTest")
        if significance is None:
            significance = evidence.significance
        significance = check_share(significance, "significance")
        axis = evidence.features.axis
        return cls(
            candidates=evidence.candidates.copy(),
            process=evidence.process.copy(),
            taus=evidence.taus.copy(),
            critical_value=evidence.critical_value(significance),
            significance=significance,
            pvalue=estimator.pvalue_,
            x_name=evidence.features.x_name,
            dates=axis.dates,
            zone=axis.tzinfo,
            method=evidence.method,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on the given axes, or on a new figure."""
        ax = canvas.one_axes(ax, self.dates, self.zone)
        colours = canvas.level_colours(self.taus.size)
        places = canvas.coordinates(self.candidates, self.dates)
        marker = "o" if places.size == 1 else ""
        self.lines_ = [
            ax.plot(places, path, marker=marker, c=c, label=canvas.level_label(tau))[0]
            for tau, path, c in zip(self.taus, self.process, colours, strict=True)
        ]
        handles = self.lines_[::-1]
        signed = self.method == "cusum"
        ax.axhline(0, c="0.8", lw=0.8, zorder=0)
        if np.isfinite(self.critical_value):
            label = f"{canvas.percent(self.significance)} critical\nvalue"
            if signed:
                ax.axhline(-self.critical_value, c="0.3", ls="--", lw=1)
            handles.append(
                ax.axhline(self.critical_value, c="0.3", ls="--", lw=1, label=label)
            )
        reach = [abs(self.process).max(), np.nan_to_num(self.critical_value, posinf=0)]
        ax.set_ylim(np.array([-1.1 if signed else 0.0, 1.1]) * (max(reach) or 1.0))
        ax.set_xlabel(f"candidate threshold in {self.x_name}", **canvas.AS_TYPED)
        name = "CUSUM process" if signed else "loss-drop ratio"
        ax.set_ylabel(f"scaled {name}" if self.taus.size > 1 else name)
        ax.set_title(f"p = {self.pvalue:.2g}", loc="left", fontsize="small")
        canvas.side_legend(ax, handles)
        self.ax_, self.figure_ = ax, ax.figure
        return self
