"""The test's process against its critical value."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Self

import numpy as np

from ctexpectile._input.parameters import check_share
from ctexpectile._report.rounding import drawn_pvalue, percent, stated
from ctexpectile._typing import Array
from ctexpectile.plot import _canvas as canvas
from ctexpectile.plot._axis import placing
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
        What ``plot`` drew on, and the line for each tau.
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
    n_resamples: int | None = None
    name: str | None = None
    is_length: bool = False  # whether the process is that of a step and a hinge at once
    kind: str = "expectile"

    @classmethod
    def from_estimator(
        cls,
        estimator: ThresholdTest,
        *,
        significance: float | None = None,
        name: str | None = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Draw a fitted test, at one expectile level or several.

        Parameters
        ----------
        estimator : ThresholdTest
        significance : float, default=None
            By default the test's own.
        name : str, default=None
            What the legend calls the test.
        ax : matplotlib axes, default=None
        **kwargs
            Passed to matplotlib's ``plot`` for the process.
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
            n_resamples=evidence.null_distribution.size,
            name=name,
            kind=evidence.loss.kind,
            is_length=bool(evidence.shape.jumps and evidence.process.min() >= 0),
        ).plot(ax, **kwargs)

    def plot(self, ax: Any = None, *, name: str | None = None, **kwargs: Any) -> Self:
        """Draw on the given axes, or on a new figure, as in ``from_estimator``."""
        ax = canvas.one_axes(ax)
        name = name or self.name
        alone = self.taus.size == 1
        places = placing(ax.xaxis, self.dates, self.zone, self.candidates)(
            self.candidates
        )
        styles = canvas.level_styles(ax, self.taus.size)
        self.lines_ = []
        for tau, path, style in zip(self.taus, self.process, styles, strict=True):
            label = (
                canvas.curve_label(self.kind, tau) if alone else canvas.level_label(tau)
            )
            style["label"] = canvas.named(name, label, alone)
            style["marker"] = "o" if places.size == 1 else ""
            self.lines_ += ax.plot(places, path, **canvas.line_style(style, kwargs))
        signed = self.method == "cusum"
        keys = []
        ax.axhline(0, color="0.8", lw=0.8, zorder=0)
        if np.isfinite(self.critical_value):
            label = f"{percent(self.significance)} critical\nvalue"
            colour = self.lines_[0].get_color() if alone else canvas.ink(ax)
            for sign in (-1, 1) if signed and not self.is_length else (1,):
                ax.axhline(sign * self.critical_value, color=colour, ls="--", lw=1)
            keys += ax.plot([], [], color=canvas.ink(ax), ls="--", lw=1, label=label)
        canvas.label(ax.xaxis, f"candidate threshold in {self.x_name}")
        kind = "CUSUM process" if signed else "F statistic"
        canvas.label(ax.yaxis, kind if alone else f"scaled {kind}")
        verdict = stated(drawn_pvalue(self.pvalue, self.n_resamples or 10**9))
        canvas.title(ax, verdict)
        canvas.legend(ax, self.lines_[::-1], keys, "label" in kwargs)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self
