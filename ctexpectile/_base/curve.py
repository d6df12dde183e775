"""The methods that all regressors of one curve share: bands, crossings, summaries."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ctexpectile._base.checked import (
    checked_average_slope,
    checked_bands,
)
from ctexpectile._base.estimator import BentLineEstimator, result_of
from ctexpectile._base.inverse import checked_crossings
from ctexpectile._inference.intervals.derived import AverageSlope
from ctexpectile._inference.intervals.uncertainty import (
    ThresholdUncertainty,
)
from ctexpectile._inference.intervals.wald import (
    reported_covariance,
    standard_errors,
)
from ctexpectile._inference.shares import shares_below
from ctexpectile._input import parameters as check
from ctexpectile._input.response import read_outcomes
from ctexpectile._input.units import read_per
from ctexpectile._progress import with_progress
from ctexpectile._report import checks, ratios
from ctexpectile._report.document import Summary
from ctexpectile._report.rows import SummaryOptions
from ctexpectile._result import Result
from ctexpectile._typing import Array


def is_far_from_centre(level: Any) -> bool:
    """Say whether a curve at this level is expected to have a poor R²."""
    return isinstance(level, float) and not 0.25 <= level <= 0.75


class CheckedRegressorMixin(RegressorMixin):
    """scikit-learn's mixin, with y and the weights read as ``fit`` reads them."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² of ``predict(X)``. ``make_expectile_scorer`` scores at tau."""
        predictions = self.predict(X)
        y, weights = read_outcomes(X, y, sample_weight, predictions.size)
        return float(r2_score(y, predictions, sample_weight=weights))


class CurveRegression(CheckedRegressorMixin, BentLineEstimator[Result]):
    """What any regressor of one column's curve offers, whether it is sharp or gradual.

    With many expectile levels, results gain a leading axis for the level.
    """

    _many_levels = False

    def _uncertainty(self) -> ThresholdUncertainty:
        """Return the thresholds' intervals, and the table of fits for all others."""
        raise NotImplementedError

    def _summarise(self, options: SummaryOptions) -> Summary:
        raise NotImplementedError

    def _set_attributes(self, result: Result) -> None:
        features, indices = result.features, result.layout.indices
        values = self._shaped(result.reported())
        self.slopes_ = values.take(indices.slopes, axis=-1)
        self.intercept_ = values.take(indices.intercept, axis=-1)
        self.coef_ = features.merge(self.slopes_[..., 0], values[..., indices.effects])
        self.coef_names_ = features.coded_names
        self.params_ = values[..., : indices.n_params]
        self.param_names_ = result.names[: indices.n_params]
        self.loss_ = self._shaped(result.mean_losses.copy())
        self.n_iter_ = result.solution.n_iter

    @property
    def share_below_(self) -> Any:
        """The weighted share of the training rows that lie below the curve."""
        return self._shaped(shares_below(result_of(self)).copy())

    def _shaped(self, by_level: Any) -> Any:
        return by_level if self._many_levels else by_level[0]

    def _of_params(self, reported: Array) -> Array:
        """Keep the part of each level's quantities that belongs to ``params_``."""
        return self._shaped(reported[:, : self._result.layout.indices.n_params])

    def _curves(self, X: Any) -> Array:
        result = result_of(self)
        return result.predict(*result.features.read(self, X))

    def covariance(self) -> Array:
        """Return the sandwich covariance of ``params_``, NaN where there is none.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            With several curves, it is the joint covariance of ``params_.ravel()``.
        """
        result = result_of(self)
        indices = result.layout.indices
        flat_indices = np.arange(result.n_levels * indices.size).reshape(
            -1, indices.size
        )
        kept = self._of_params(flat_indices).ravel()
        return reported_covariance(result)[np.ix_(kept, kept)]

    def standard_errors(self) -> Array:
        """Return the standard errors of ``params_``, with NaN where none exists."""
        return self._of_params(standard_errors(result_of(self)))

    @with_progress
    def predict_band(
        self,
        X: Any,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        random_state: Any = 0,
    ) -> Array:
        """Return a confidence band for the curve, not for new values of y.

        If each cluster has a dummy, nothing shows how a cluster's height could vary.
        The band is then for the curve's shape, about each cluster's own mean.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The rows at which the band is wanted.
        level : float, default=0.95
            The confidence level.
        simultaneous : bool, default=False
            Whether the band holds at all these rows at once, or at each by itself.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws that find a simultaneous band's critical value.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_taus, n_samples, 2)
            The lower and the upper edge at each row.
        """
        result = result_of(self)
        x, z = result.features.read(self, X)
        bands = checked_bands(
            result, x, z, level, simultaneous, random_state, self._uncertainty()
        )
        return self._shaped(bands)

    @with_progress
    def inverse_predict(self, y: float, level: float = 0.95, *, at: Any = None) -> Any:
        """Return each x at which the curve equals ``y``, with a confidence interval.

        The interval is the stretch of x in which ``predict_band`` holds ``y``. It is
        for the curve, and not for the x of one new observation. A jump across ``y`` is
        a crossing at the jump.

        Parameters
        ----------
        y : float
            The target, on the scale of ``predict``.
        level : float, default=0.95
            The confidence level.
        at : dict, default=None
            The value of each covariate, by name or position. Any other takes its
            training mean, or its commonest value if it is a category or has only two.

        Returns
        -------
        list of :class:`~ctexpectile.results.Crossing`
            The crossings within the training range of x, from left to right. Each has
            ``estimate``, ``low`` and ``high``. If the curve never reaches ``y``, the
            list is empty and a warning gives the curve's range. With many expectile
            levels, there is one such list for each.
        """
        result = result_of(self)
        crossings = checked_crossings(result, y, level, at, self._uncertainty())
        checks.warn_of_band(result, level)
        return self._shaped(crossings)

    @with_progress
    def average_slope(self, start: Any, stop: Any, level: float = 0.95) -> AverageSlope:
        """Return the curve's average slope between two values of x, with an interval.

        That is its rise, with any jumps, divided by the distance. With a natural
        logarithm as y, it gives the average percent change.

        Parameters
        ----------
        start, stop : float or date
            The two values of x. With dates, the slope is per day.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        :class:`~ctexpectile.results.AverageSlope`
            It has ``estimate``, ``low``, ``high`` and ``pvalue``. The interval is a
            profile interval, or a Wald interval if ``keep_data=False``.
        """
        estimates = checked_average_slope(
            result_of(self), start, stop, level, self._uncertainty()
        )
        return self._as_average_slope(estimates)

    def _as_average_slope(self, estimates: Array) -> AverageSlope:
        return AverageSlope(
            *(estimates.T if self._many_levels else estimates[0].tolist())
        )

    @with_progress
    def summary(
        self,
        level: float = 0.95,
        *,
        digits: int | None = None,
        exponentiate: bool | None = None,
        per: float | str | None = None,
    ) -> Summary:
        """Return the finding in a sentence or two, and the estimates in a table.

        Whatever ``fit`` and ``conf_int`` would warn about stands in its notes.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        digits : int, default=None
            Significant digits. By default, each row is rounded to its uncertainty.
        exponentiate : bool, default=None
            Whether to add each slope, effect and jump as a ratio and a percent change.
            That suits a natural logarithm as y, and with years as x gives the annual
            percent change. ``None`` adds them under a ``family``'s link. The printed
            table then also has the average percent change over the whole range of x.
        per : float or {"day", "week", "month", "year"}, default=None
            Slopes, slope changes and their ratios are stated for so many of x's units.
            The words need an x that holds dates. The default is one unit, or one day.

        Returns
        -------
        :class:`~ctexpectile.results.Summary`
            It prints as a table and renders in notebooks. Its ``to_frame()`` is not
            rounded, and has standard errors and p-values at every tau.
        """
        result = result_of(self)
        options = SummaryOptions(
            check.check_share(level, "level"),
            check.check_digits(digits),
            ratios.is_wanted(exponentiate, result),
            read_per(per, result.features.axis),
        )
        return self._summarise(options)


def uncertainty_of(estimator: CurveRegression) -> ThresholdUncertainty:
    """Return what a fitted regressor knows of its thresholds, for a display."""
    return estimator._uncertainty()
