"""Fitting and inference for sharp thresholds, at one expectile level or at many."""

from typing import Any

from ctexpectile._base.checked import (
    checked_intervals,
    checked_profile,
    checked_sets,
    with_remarks,
)
from ctexpectile._base.curve import CurveRegression
from ctexpectile._base.estimator import result_of
from ctexpectile._inference import bootstrap
from ctexpectile._inference.intervals import derived
from ctexpectile._inference.intervals.uncertainty import (
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._input import parameters as check
from ctexpectile._input.refusals import refuse_with_jumps
from ctexpectile._input.training import Table
from ctexpectile._progress import with_progress
from ctexpectile._report import cautions, checks
from ctexpectile._report.document import Summary
from ctexpectile._report.jumps import check_fixed_jumps
from ctexpectile._report.rows import SummaryOptions
from ctexpectile._report.summary import summarise
from ctexpectile._result import Result, Settings
from ctexpectile._typing import Array
from ctexpectile._warn import warn


class BentLineRegression(CurveRegression):
    """Base class of the regressors whose curves have sharp bends or jumps."""

    n_thresholds: int | str
    max_thresholds: int
    keep_data: bool
    progress: bool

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
        result = with_remarks(fitted, checks.FIT, keep_data)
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
        super()._set_attributes(result)
        solution, axis = result.solution, result.features.axis
        self._set_thresholds(axis, self._shaped(solution.thresholds))
        self._set_range(axis, result.search_range.low, result.search_range.high)
        changes = result.reported()[:, result.layout.indices.changes]
        self.slope_changes_ = self._shaped(changes)
        self.optimality_gap_ = self._shaped(solution.excess_bounds.copy())
        self.n_thresholds_ = result.layout.n_thresholds
        if result.bic is not None:
            self.bic_ = result.bic.copy()

    @property
    def jumps_(self) -> Array:
        """The curve just after each threshold, less the curve just before."""
        return self._shaped(derived.jumps(result_of(self)))

    @property
    def segment_intercepts_(self) -> Array:
        """Each segment's own intercept, with covariates at 0 or their baseline."""
        return self._shaped(derived.segment_intercepts(result_of(self)))

    @property
    def values_at_thresholds_(self) -> Array:
        """The curve's height just before each threshold, with covariates at 0."""
        return self._shaped(derived.values_at_thresholds(result_of(self)))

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
            ``"profile"`` keeps every value that fits nearly as well as the best, as a
            likelihood-ratio interval does. Each parameter's interval then allows for
            all the thresholds that the data admit. ``"wald"`` is the paper's interval,
            which is the estimate plus or minus a multiple of its standard error. It is
            too short unless the thresholds are well determined. ``"bootstrap"``
            resamples rows or clusters and refits the thresholds. For a series, it draws
            from the model of the errors.
        n_resamples : int, default=999
            The number of bootstrap replicates.
        random_state : int, Generator, RandomState or None, default=None
            The seed of the bootstrap.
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
        result.rows("method='bootstrap'", "use conf_int(method='wald')")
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
        """Return every position of a threshold that the data admit.

        If the loss has several local minima, this confidence set can have several
        pieces. The threshold's interval in ``conf_int`` runs from the start of the
        first piece to the end of the last.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        index : int, default=0
            Which threshold, counted from the left.

        Returns
        -------
        ndarray of shape (n_pieces, 2)
            With several expectile levels, there is a list with one such array for each.
        """
        return self._shaped(checked_sets(result_of(self), level, index))

    @with_progress
    def profile(self, thresholds: Any, *, index: int = 0) -> Array:
        """Return the profile loss: the least mean loss at each value of a threshold.

        Parameters
        ----------
        thresholds : array-like of shape (n_values,)
            The positions at which the threshold is fixed in turn.
        index : int, default=0
            Which threshold is fixed. The others are refitted on their own side of
            it, and the loss is infinite where that leaves them no room.

        Returns
        -------
        ndarray of shape (n_values,) or (n_taus, n_values)
        """
        losses = checked_profile(result_of(self), thresholds, index, self.n_jobs)
        return self._shaped(losses)

    def _uncertainty(self) -> ThresholdUncertainty:
        return threshold_uncertainty(result_of(self))

    def _summarise(self, options: SummaryOptions) -> Summary:
        return summarise(result_of(self), options, by_level=self._many_levels)
