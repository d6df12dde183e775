"""Fitting, prediction and inference, for one level or for many."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ctexpectile._base.checked import (
    checked_average_slope,
    checked_bands,
    checked_intervals,
    checked_profile,
    checked_sets,
    with_remarks,
)
from ctexpectile._base.estimator import BentLineEstimator, result_of
from ctexpectile._inference import bootstrap
from ctexpectile._inference.intervals import derived
from ctexpectile._inference.intervals.derived import AverageSlope
from ctexpectile._inference.intervals.wald import (
    reported_covariance,
    standard_errors,
)
from ctexpectile._inference.shares import shares_below
from ctexpectile._input import parameters as check
from ctexpectile._input.refusals import refuse_with_jumps
from ctexpectile._input.response import read_outcomes
from ctexpectile._input.training import Table
from ctexpectile._progress import with_progress
from ctexpectile._report import cautions, checks, ratios
from ctexpectile._report.document import Summary
from ctexpectile._report.jumps import check_fixed_jumps
from ctexpectile._report.summary import summarise
from ctexpectile._result import Result, Settings
from ctexpectile._typing import Array
from ctexpectile._warn import warn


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


class BentLineRegression(CheckedRegressorMixin, BentLineEstimator[Result]):
    """Base class. With many levels, results gain a leading axis for the level."""

    n_thresholds: int | str
    max_thresholds: int
    keep_data: bool
    progress: bool
    _many_levels = False

    def _fit_settings(self) -> Settings:
        raise NotImplementedError

    @with_progress
    def _fit(self, table: Table) -> Result:
        settings = self._fit_settings()
        keep_data = check.check_flag(self.keep_data, "keep_data")
        count, most = self._counts()
        training = self._read_training(table, count)
        settings = settings.for_rows(training.sample)
        if count is None:
            fitted = training.select(settings, self.grid, most)
        else:
            fitted = training.fit_on_grid(settings, self.grid, count)
        check_fixed_jumps(fitted)
        result = with_remarks(fitted, keep_data)
        self._set_attributes(result)
        return result

    def _counts(self) -> tuple[int | None, int]:
        """Return the number of thresholds, unless BIC chooses it, and the most."""
        most = check.check_count(
            self.max_thresholds, "max_thresholds", 0, check.MOST_THRESHOLDS
        )
        if isinstance(self.n_thresholds, str):
            check.check_option(
                self.n_thresholds, "n_thresholds, if not a number,", "bic"
            )
            return None, most
        return check.check_count(self.n_thresholds, "n_thresholds", 0), most

    def _set_attributes(self, result: Result) -> None:
        solution, features = result.solution, result.features
        indices = result.layout.indices
        values = self._shaped(result.reported())
        self._set_thresholds(features.axis, self._shaped(solution.thresholds))
        search_range = result.search_range
        self._set_range(features.axis, search_range.low, search_range.high)
        self.slopes_ = values.take(indices.slopes, axis=-1)
        self.slope_changes_ = values[..., indices.changes]
        self.intercept_ = values.take(indices.intercept, axis=-1)
        self.coef_ = features.merge(self.slopes_[..., 0], values[..., indices.effects])
        self.coef_names_ = features.coded_names
        self.params_ = values[..., : indices.n_params]
        self.param_names_ = result.names[: indices.n_params]
        self.loss_ = self._shaped(result.mean_losses.copy())
        self.optimality_gap_ = self._shaped(solution.excess_bounds.copy())
        self.n_thresholds_ = result.layout.n_thresholds
        self.n_iter_ = solution.n_iter
        if result.bic is not None:
            self.bic_ = result.bic.copy()

    @property
    def share_below_(self) -> Any:
        """The weighted share of the training rows that lie below the curve."""
        return self._shaped(shares_below(result_of(self)).copy())

    @property
    def jumps_(self) -> Array:
        """The curve just after each threshold, less the curve just before."""
        return self._shaped(derived.jumps(result_of(self)))

    @property
    def segment_intercepts_(self) -> Array:
        """Each segment's own intercept, with covariates at 0 and their baseline."""
        return self._shaped(derived.segment_intercepts(result_of(self)))

    @property
    def values_at_thresholds_(self) -> Array:
        """The curve just before each threshold, at the covariates' 0 and baseline."""
        return self._shaped(derived.values_at_thresholds(result_of(self)))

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
            With many levels, the joint covariance of ``params_.ravel()``.
        """
        result = result_of(self)
        indices = result.layout.indices
        flat_indices = np.arange(result.n_levels * indices.size).reshape(
            -1, indices.size
        )
        kept = self._of_params(flat_indices).ravel()
        return reported_covariance(result)[np.ix_(kept, kept)]

    def standard_errors(self) -> Array:
        """Return standard errors, shaped like ``params_``; NaN where none exists."""
        return self._of_params(standard_errors(result_of(self)))

    @with_progress
    def conf_int(
        self,
        level: float = 0.95,
        *,
        method: str = "profile",
        n_resamples: int = 999,
        random_state: Any = None,
        progress: bool = False,
    ) -> Array:
        """Return confidence intervals for ``params_``.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"profile", "wald", "bootstrap"}, default="profile"
            ``"profile"`` inverts the profile loss, as a likelihood-ratio interval does.
            Every parameter's interval allows for all thresholds in their confidence
            sets. ``"wald"`` is the paper's. It takes the thresholds to be near their
            estimates, and is too short where they are not. ``"bootstrap"`` resamples
            rows or clusters and refits the thresholds; for a series it draws from the
            model of the errors.
        n_resamples : int, default=999
        random_state : int, Generator, RandomState or None, default=None
        progress : bool, default=False
            Whether the bootstrap shows a tqdm bar, whatever the estimator's
            ``progress``.

        Returns
        -------
        ndarray of shape (n_params, 2) or (n_taus, n_params, 2)
            If x holds dates, thresholds are in days since 1970, as in ``params_``.
        """
        result = result_of(self)
        confidence = check.check_share(level, "level")
        check.check_option(method, "method", "profile", "wald", "bootstrap")
        n_resamples = check.check_count(
            n_resamples, "n_resamples", 1, check.MOST_RESAMPLES
        )
        if method != "bootstrap":
            return self._of_params(checked_intervals(result, confidence, method))
        refuse_with_jumps(result.layout.shape.jumps, "method='bootstrap'")
        result.rows("method='bootstrap'")
        if result.settings.percentiles:
            raise ValueError(
                "The bootstrap repeats rows, which spoils the calibration of "
                "percentiles. Use method='profile', which allows for it."
            )
        checks.warn_of_inference(result)
        seed = check.check_seed(random_state)
        n_jobs = check.check_jobs(self.n_jobs)
        drawn = bootstrap.draw_replicates(result, n_resamples, seed, n_jobs, progress)
        warn(cautions.about_bootstrap(drawn, confidence))
        return self._of_params(
            bootstrap.percentile_intervals(result, drawn, confidence)
        )

    @with_progress
    def threshold_confidence_set(self, level: float = 0.95, *, index: int = 0) -> Any:
        """Return the disjoint pieces whose hull is a threshold's profile interval.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        index : int, default=0
            Which threshold, counted from the left.

        Returns
        -------
        ndarray of shape (n_pieces, 2), or a list with one for each level
        """
        return self._shaped(checked_sets(result_of(self), level, index))

    @with_progress
    def profile(self, thresholds: Any, *, index: int = 0) -> Array:
        """Return the profile loss: the least mean loss at each value of a threshold.

        Parameters
        ----------
        thresholds : array-like of shape (n_values,)
        index : int, default=0
            Which threshold is fixed. The others are refitted on their own side of
            it, and the loss is infinite where that leaves them no room.

        Returns
        -------
        ndarray of shape (n_values,) or (n_taus, n_values)
        """
        losses = checked_profile(result_of(self), thresholds, index, self.n_jobs)
        return self._shaped(losses)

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

        If each cluster has a dummy, nothing shows how a cluster's level could vary. The
        band is then for the curve's shape, about each cluster's own mean.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
        level : float, default=0.95
            The confidence level.
        simultaneous : bool, default=False
            Whether the band holds at all these rows at once, or at each by itself.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws that find a simultaneous band's critical value.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_taus, n_samples, 2)
        """
        result = result_of(self)
        x, z = result.features.read(self, X)
        bands = checked_bands(result, x, z, level, simultaneous, random_state)
        return self._shaped(bands)

    @with_progress
    def average_slope(self, start: Any, stop: Any, level: float = 0.95) -> AverageSlope:
        """Return the curve's rise from one x to another, over their distance.

        The rise includes any jumps. With a natural logarithm as y, this gives the
        average percent change.

        Parameters
        ----------
        start, stop : float or date
            With dates, the slope is per day.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        result
            An object with ``estimate``, ``low``, ``high`` and ``pvalue``. The interval
            is a profile one, or with ``keep_data=False`` Wald's.
        """
        estimates = checked_average_slope(result_of(self), start, stop, level)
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
            percent change. ``None`` adds them under a ``family``'s link.

        Returns
        -------
        summary
            It prints as a table and renders in notebooks. Its ``to_frame()`` is not
            rounded, and has standard errors and p-values at every tau.
        """
        result = result_of(self)
        confidence = check.check_share(level, "level")
        digits = check.check_digits(digits)
        return summarise(
            result,
            confidence,
            digits,
            by_level=self._many_levels,
            exponentiate=ratios.is_wanted(exponentiate, result),
        )
