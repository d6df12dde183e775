"""A bent line for each group, and comparisons between the groups."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ctexpectile._base import groups
from ctexpectile._base.checked import checked_average_slope, checked_intervals
from ctexpectile._base.curve import CheckedRegressorMixin
from ctexpectile._base.estimator import MetaEstimator, result_of
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._base.routing import (
    group_analysis,
    group_bands,
    known_group,
    shared_analysis,
    split_by_group,
)
from ctexpectile._inference.groups import comparisons
from ctexpectile._inference.intervals.derived import AverageSlope
from ctexpectile._input import parameters as check
from ctexpectile._input.alignment import warn_if_misaligned
from ctexpectile._input.features import ReadColumns
from ctexpectile._input.groups import read_groups
from ctexpectile._input.refusals import (
    refuse_with,
    refuse_with_columns,
    refuse_with_jumps,
)
from ctexpectile._input.training import Metadata
from ctexpectile._input.units import read_per
from ctexpectile._progress import with_progress
from ctexpectile._report import ratios
from ctexpectile._report.checks import arranged, gathered, inference_notes
from ctexpectile._report.document import Summary
from ctexpectile._report.groups import (
    about_many_groups,
    about_sharing,
    about_short_groups,
    summarise_differences,
    summarise_groups,
)
from ctexpectile._report.hypotheses import GroupTestResult
from ctexpectile._report.rows import SummaryOptions
from ctexpectile._result import Grouping, Result
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn
from ctexpectile.additive import AdditiveBentLineRegressor
from ctexpectile.cable import BentCableRegressor
from ctexpectile.regressor import BentLineExpectileRegressor

__all__ = ["GroupedBentLineRegressor"]


class GroupedBentLineRegressor(CheckedRegressorMixin, MetaEstimator):
    """Fit a bent line to each group of rows, and test whether the groups differ.

    ``fit`` splits the rows by group, together with any weights, clusters and times.
    ``predict`` sends each row to its own group's model. A group that was not seen in
    ``fit``, or could not be fitted, is an error there.

    Parameters
    ----------
    estimator : regressor of this package, default=None
        The model for each group, by default ``BentLineExpectileRegressor()``. It sees X
        without the columns in ``by``, so a position in its parameters counts the
        columns that are left.
    by : int, str or list, default=None
        The column or columns of X that name each row's group. ``None`` is one group.
    shared_thresholds : bool, default=False
        Whether all groups bend at the same values of x. They keep their own slopes and
        intercepts. Each group's loss is then divided by its own residual variance.
    on_error : {"raise", "skip"}, default="raise"
        ``"skip"`` leaves out a group that cannot be fitted, with one warning for all.
    n_jobs : int, default=None
        The number of joblib workers over which the groups are spread. No result depends
        on it.
    progress : bool, default=False
        Whether the loops over the groups show a tqdm bar.

    Attributes
    ----------
    groups_ : ndarray of shape (n_groups,)
        The labels of the fitted groups, sorted or in their declared order. They are
        tuples if ``by`` names several columns.
    estimators_ : dict
        Each group's fitted estimator, which takes X without the columns in ``by``. With
        shared thresholds, its intervals take those as known. The intervals from this
        model's own methods allow for their having been estimated.
    failures_ : dict
        Why each group that was left out could not be fitted.
    params_ : dict
        Each group's ``params_``, by its label.
    thresholds_ : dict or ndarray of shape (n_thresholds,)
        Each group's thresholds, by its label. Shared thresholds are one array.
    optimality_gap_ : float
        With one shared threshold, a proven bound on how far the summed loss is above
        the least possible, as a share of it. It is NaN with several.
    n_features_in_, feature_names_in_, format_version_ : int, ndarray of str, int
        X's number of columns and their names, and the format in which this is saved.

    Notes
    -----
    Shared thresholds and the comparisons need one value of tau, the same number of
    thresholds in every group, ``keep_data=True`` and independent groups. So they are
    refused if a cluster has rows in several groups, and they do not allow for series
    whose errors move together. The comparisons always use the separate fits. Shared
    thresholds take no ``grid``, and the tests refit each group off it.

    A label that is no number, text or date, such as an interval, becomes its text.
    Each kind of warning is given once, and names the groups that have it.

    Examples
    --------
    >>> import numpy as np
    >>> from ctexpectile import GroupedBentLineRegressor
    >>> rng = np.random.default_rng(0)
    >>> x, site = rng.uniform(0, 10, 400), np.arange(400) % 2
    >>> y = (2 + site) * np.maximum(x - 4, 0) + rng.normal(size=400)
    >>> model = GroupedBentLineRegressor(by=1).fit(np.column_stack([x, site]), y)
    >>> model.test_equal_thresholds().pvalue > 0.05
    True
    >>> model.test_equal_slopes().pvalue < 0.001
    True
    """

    _result: Grouping

    def __init__(
        self,
        estimator: BentLineRegression | None = None,
        *,
        by: Any = None,
        shared_thresholds: bool = False,
        on_error: str = "raise",
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.estimator = estimator
        self.by = by
        self.shared_thresholds = shared_thresholds
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.progress = progress

    def _default_estimator(self) -> BentLineRegression:
        return BentLineExpectileRegressor()

    @with_progress
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        clusters: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit every group. If this raises, the estimator stays as it was.

        The arguments are those of the estimator's ``fit``, and are split by group. So
        times need only be distinct within a group.
        """
        template = self._template()
        shared = check.check_flag(self.shared_thresholds, "shared_thresholds")
        skip = check.check_option(self.on_error, "on_error", "raise", "skip") == "skip"
        n_jobs = check.check_jobs(self.n_jobs)
        if shared and template.grid is not None:
            raise ValueError(
                "shared_thresholds=True searches every threshold, so it takes no grid. "
                "Use grid=None, and threshold_range to confine the search."
            )
        if shared:
            refuse_with(template._loss(), "shared_thresholds=True")
            refuse_with_jumps(template._option("jumps"), "shared_thresholds=True")
        metadata = Metadata(sample_weight, clusters, time)
        data = read_groups(X, y, metadata, self.by, template.categorical_features, skip)
        warn_if_misaligned(X=X, y=y, **metadata._asdict())
        separate, failures, warnings = groups.fit_groups(template, data, skip, n_jobs)
        fitted = separate
        weights = None
        remarks = groups.about_failures(failures)
        results = [estimator._result for estimator in separate.values()]
        if shared:
            what = "shared_thresholds=True"
            groups.check_comparable(results, data.clusters_span_groups, what)
        if shared and results[0].layout.n_steps:
            fitted, weights, about_shared = groups.share_thresholds(separate)
            remarks += about_shared
            # What a group's own threshold was like no longer matters.
            for label, result in zip(separate, results, strict=True):
                codes = {note.code for note in result.remarks}
                warnings[label] = [
                    x for x in warnings[label] if x.note.code not in codes
                ]
        groups.warn_once_each(warnings, len(fitted))
        warn(remarks)
        names = [data.names[j] if data.names else f"x{j}" for j in data.keys]
        draft = self._draft(data.n_columns, data.names)
        draft._result = Grouping(
            data.keys,
            " and ".join(names) or "nothing",
            separate,
            weights,
            data.clusters_span_groups,
            tuple(remarks),
        )
        weightless = dict.fromkeys(data.weightless, "Every sample weight is zero.")
        draft._set_attributes(fitted, failures | weightless)
        self.__dict__ = draft.__dict__
        return self

    def _template(self) -> BentLineRegression:
        if self.estimator is None:
            return self._default_estimator()
        is_additive = isinstance(self.estimator, AdditiveBentLineRegressor)
        refuse_with_columns(is_additive, "a fit for each group")
        if isinstance(self.estimator, BentCableRegressor):
            raise ValueError(
                "This regressor fits only sharp bends, so its estimator cannot be a "
                "BentCableRegressor. Fit one BentCableRegressor to each group's rows."
            )
        if not isinstance(self.estimator, BentLineRegression):
            raise TypeError(
                "estimator must be one of this package's regressors, got "
                f"{self.estimator!r}. Put other steps before this one, in a pipeline."
            )
        template: BentLineRegression = clone(self.estimator)
        return template

    def _set_attributes(
        self, fitted: dict[Any, BentLineRegression], failures: dict[Any, str]
    ) -> None:
        alike = {type(label) for label in fitted} in ({int}, {float}, {int, float})
        self.groups_ = np.fromiter(fitted, dtype=object, count=len(fitted))
        if alike:
            self.groups_ = np.array(list(fitted))
        self.estimators_ = dict(fitted)
        self.failures_ = failures
        if self._result.weights is not None:
            first = next(iter(fitted.values()))
            self.optimality_gap_ = float(np.max(first.optimality_gap_))

    @property
    def params_(self) -> dict[Any, Array]:
        """Each group's parameters, by its label."""
        check_is_fitted(self)
        return {label: each.params_.copy() for label, each in self.estimators_.items()}

    @property
    def thresholds_(self) -> Any:
        """Each group's thresholds by its label, or the one array that they share."""
        check_is_fitted(self)
        by_group = {k: each.thresholds_.copy() for k, each in self.estimators_.items()}
        if self._result.weights is None:
            return by_group
        return next(iter(by_group.values())).ravel()

    @with_progress
    def conf_int(self, level: float = 0.95, **options: Any) -> dict[Any, Array]:
        """Return confidence intervals for each group's ``params_``, by its label.

        The arguments are those of the estimator's ``conf_int``. With shared thresholds,
        the intervals allow for those having been estimated, and are profile intervals.
        """
        analysis = shared_analysis(self)
        confidence = check.check_share(level, "level")
        if analysis is not None and options not in ({}, {"method": "profile"}):
            raise ValueError(
                "With shared_thresholds=True, only profile intervals allow for the "
                "thresholds having been estimated. Call conf_int with only the "
                "confidence level."
            )

        def of_group(label: Any) -> Array:
            estimator: BentLineRegression = self.estimators_[label]
            result, shared = group_analysis(self, label)
            if shared is None:
                return np.asarray(estimator.conf_int(confidence, **options))
            intervals = checked_intervals(result, confidence, "profile", shared)
            return estimator._of_params(intervals)

        intervals = groups.for_each_group(self.estimators_, of_group)
        if analysis is not None:
            warn(arranged(about_sharing(analysis, confidence)))
        return dict(zip(self.estimators_, intervals, strict=True))

    def predict(self, X: Any) -> Array:
        """Return each row's prediction from its own group's model."""
        return self._by_group(X, self._calling("predict"))

    @available_if(lambda self: hasattr(self.estimator, "predict_expectiles"))
    def predict_expectiles(self, X: Any) -> Array:
        """Return every curve at each row, of shape (n_samples, n_taus)."""
        return self._by_group(X, self._calling("predict_expectiles"))

    @available_if(lambda self: hasattr(self.estimator, "predict_percentiles"))
    def predict_percentiles(self, X: Any) -> Array:
        """Return every curve at each row, of shape (n_samples, n_percentiles)."""
        return self._by_group(X, self._calling("predict_percentiles"))

    @with_progress
    def predict_band(
        self,
        X: Any,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        random_state: Any = 0,
    ) -> Array:
        """Return a confidence band for each row's own group's curve.

        The arguments are those of the estimator's ``predict_band``. A simultaneous band
        holds within each group.
        """
        check_is_fitted(self)
        check.check_share(level, "level")

        def band(label: Any, rows: ReadColumns) -> Array:
            estimator = self.estimators_[label]
            x, z = estimator._result.features.read(estimator, rows)
            bands = group_bands(self, label, x, z, level, simultaneous, random_state)
            return np.moveaxis(estimator._shaped(bands), -2, 0)

        return np.moveaxis(self._by_group(X, band), 0, -2)

    @with_progress
    def average_slope(
        self, start: Any, stop: Any, level: float = 0.95
    ) -> dict[Any, AverageSlope]:
        """Return the estimator's ``average_slope`` for each group, by its label.

        With shared thresholds, the intervals allow for those having been estimated.
        """
        check_is_fitted(self)

        def of_group(label: Any) -> AverageSlope:
            result, uncertainty = group_analysis(self, label)
            found = checked_average_slope(result, start, stop, level, uncertainty)
            return self.estimators_[label]._as_average_slope(found)

        found = groups.for_each_group(self.estimators_, of_group)
        return dict(zip(self.estimators_, found, strict=True))

    def _calling(self, method: str) -> Callable[[Any, ReadColumns], Array]:
        return lambda label, rows: getattr(self.estimators_[label], method)(rows)

    def _by_group(self, X: Any, work: Callable[[Any, ReadColumns], Array]) -> Array:
        """Call ``work(label, its rows of X)``, and put the answers in X's order."""
        parts = split_by_group(self, X)
        answers = groups.for_each_group(parts, lambda x: work(x, parts[x][1]))
        order = np.concatenate([rows for rows, _ in parts.values()])
        return np.concatenate(answers)[order.argsort()]

    def _compared(self, labels: Any, what: str) -> list[Result]:
        """Return the groups' separate fits, with the warnings that go with them."""
        grouping = self._result
        results = {label: result_of(grouping.separate[label]) for label in labels}
        if len(results) < 2:
            raise ValueError(f"{what} needs two different groups. Name them with by.")
        compared = list(results.values())
        refuse_with_jumps(compared[0].layout.shape.jumps, "a comparison of groups")
        groups.check_comparable(compared, grouping.clusters_span_groups, what)
        notes = {
            label: arranged(inference_notes(each)) for label, each in results.items()
        }
        warn(gathered(notes, "group", len(results)))
        return compared

    def test_equal_thresholds(self) -> GroupTestResult:
        """Test whether every group bends at the same x, whatever its slopes.

        The test presumes that every group does bend. It uses the separate fits, so it
        does not depend on ``shared_thresholds``.

        Returns
        -------
        :class:`~ctexpectile.results.GroupTestResult`
            It has ``statistic``, ``df`` and ``pvalue``, and prints in words.
        """
        check_is_fitted(self)
        results = self._compared(self.estimators_, "test_equal_thresholds()")
        if results[0].layout.n_steps == 0:
            raise ValueError(
                "There are no thresholds to compare. Fit at least one that is not "
                "fixed by grid or threshold_range."
            )
        results = list(map(comparisons.off_grid, results))
        if results[0].layout.n_steps > 1:
            warn(about_short_groups(dict(zip(self.estimators_, results, strict=True))))
        statistic = comparisons.equal_thresholds(results)
        outcome = self._outcome(statistic, results[0].layout.n_steps, "threshold")
        warn(about_many_groups(statistic, outcome.df, len(results)))
        return outcome

    def test_equal_slopes(self) -> GroupTestResult:
        """Test whether each segment has the same slope in every group.

        Each group keeps its own thresholds, whatever ``shared_thresholds`` is.

        Returns
        -------
        :class:`~ctexpectile.results.GroupTestResult`
            It has ``statistic``, ``df`` and ``pvalue``, and prints in words.
        """
        check_is_fitted(self)
        results = self._compared(self.estimators_, "test_equal_slopes()")
        layout = results[0].layout
        count = len(layout.segments.free)
        if count == 0:
            raise ValueError(
                "There are no slopes to compare, as all are fixed. Free one in flat "
                "or slope_bounds."
            )
        results = list(map(comparisons.off_grid, results))
        return self._outcome(comparisons.equal_slopes(results), count, "slope")

    def _outcome(self, statistic: float, count: int, noun: str) -> GroupTestResult:
        if np.isnan(statistic):
            message = (
                f"In some group, nothing shows how much a {noun} could vary, so the "
                "p-value is NaN. The summary says which group; leave it out."
            )
            warn([Note("no-p-value", message)])
        x_name = next(iter(self.estimators_.values()))._result.features.x_name
        n_groups = len(self.estimators_)
        by = self._result.by
        return GroupTestResult(
            statistic,
            count * (n_groups - 1),
            f"the {n_groups} groups of {by} have the same "
            f"{noun if count == 1 else noun + 's'} in {x_name}",
            "at least one group differs",
        )

    def compare(self, a: Any, b: Any, level: float = 0.95) -> Summary:
        """Return a table of group b's thresholds and slopes less group a's.

        It uses the separate fits, and its intervals are not adjusted for other pairs.
        The result prints as a table, renders in notebooks and has ``to_frame()``.
        """
        check_is_fitted(self)
        confidence = check.check_share(level, "level")
        labels = (known_group(self, a), known_group(self, b))
        first, second = self._compared(labels, "compare()")
        return summarise_differences(labels, first, second, confidence)

    @with_progress
    def summary(
        self,
        level: float = 0.95,
        *,
        digits: int | None = None,
        exponentiate: bool | None = None,
        per: float | str | None = None,
    ) -> Summary:
        """Return the first 12 groups side by side, rounded as the regressors' are.

        Its ``to_frame()`` has every group, with one estimate a row.
        """
        check_is_fitted(self)
        results = {label: result_of(each) for label, each in self.estimators_.items()}
        first = next(iter(self.estimators_.values()))
        options = SummaryOptions(
            check.check_share(level, "level"),
            check.check_digits(digits),
            ratios.is_wanted(exponentiate, result_of(first)),
            read_per(per, result_of(first).features.axis),
        )
        return summarise_groups(
            self._result,
            results,
            shared_analysis(self),
            options,
            by_level=first._many_levels,
        )
