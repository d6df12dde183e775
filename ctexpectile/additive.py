"""A sum of bent lines, one for each of several columns."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ctexpectile._additive import AdditiveResult
from ctexpectile._base.additive import (
    Answer,
    checked_fit,
    fit_additive,
    for_each_column,
)
from ctexpectile._base.checked import (
    checked_average_slope,
    checked_bands,
    checked_intervals,
    checked_profile,
    checked_sets,
)
from ctexpectile._base.curve import CheckedRegressorMixin
from ctexpectile._base.estimator import MetaEstimator
from ctexpectile._base.regression import BentLineRegression
from ctexpectile._inference.additive import (
    column_result,
    parameter_covariance,
    parameter_errors,
    parameter_intervals,
    parameters,
    widest,
)
from ctexpectile._inference.intervals.derived import AverageSlope
from ctexpectile._inference.shares import shares_below
from ctexpectile._input import parameters as check
from ctexpectile._input.bending import read_bending
from ctexpectile._input.categories import listed
from ctexpectile._input.refusals import refuse_with_columns
from ctexpectile._input.table import find_column
from ctexpectile._input.training import Metadata, read_table
from ctexpectile._input.units import Per, read_per
from ctexpectile._model.layout import Indices
from ctexpectile._progress import showing
from ctexpectile._report import ratios
from ctexpectile._report.additive import summarise_additive
from ctexpectile._report.document import Summary
from ctexpectile._report.rows import SummaryOptions
from ctexpectile._result import Result
from ctexpectile._typing import Array
from ctexpectile.cable import BentCableRegressor
from ctexpectile.regressor import BentLineExpectileRegressor

__all__ = ["AdditiveBentLineRegressor"]


class AdditiveBentLineRegressor(CheckedRegressorMixin, MetaEstimator):
    """Fit a sum of bent lines, one for each chosen column of X.

    The other columns stay linear, and there are no interactions. The search refits one
    column at a time, until no threshold moves. With several columns the result is
    therefore the best fit that was found, and is not proven best. It does not depend on
    the order of the columns. Each column's intervals allow for the other columns'
    thresholds having been estimated.

    Parameters
    ----------
    estimator : BentLineExpectileRegressor or BentLineQuantileRegressor, default=None
        The regressor whose tau or quantile, family and other settings apply to each
        column. By default the mean is fitted, with one threshold in each column. With
        ``n_thresholds="bic"`` a column may stay straight. The estimator's
        ``threshold_feature`` is not used, and it cannot have ``through`` or ``jumps``.
    threshold_features : list or dict, default=None
        The columns that bend, by name or position. A dictionary gives the settings that
        differ there, as in ``{"temp": {"n_thresholds": 2}, "wind": {"flat":
        "right"}}``. Those may be ``n_thresholds``, ``max_thresholds``,
        ``threshold_range``, ``trim``, ``grid``, ``flat`` and ``slope_bounds``. ``None``
        is every column of numbers with at least five distinct values.
    n_jobs : int, default=None
        The number of joblib workers for the columns' first fits. No result depends on
        it.

    Attributes
    ----------
    thresholds_, slopes_ : dict
        Each chosen column's thresholds and its segments' slopes, from left to right.
        The keys are those of ``threshold_features``, or else X's names or positions.
    n_thresholds_ : dict
        Each of those columns' number of thresholds.
    intercept_ : float
        The intercept of the columns' first segments, with covariates at 0.
    share_below_ : float
        The weighted share of the training rows that lie below the curve.
    params_ : ndarray of shape (n_params,)
        The intercept, each column's leftmost slope and slope changes, the covariates,
        and each column's thresholds. Columns come in the order of X.
    param_names_ : list of str
        The name of each entry of ``params_``.
    loss_ : float
        The estimator's weighted mean loss.
    n_features_in_, feature_names_in_, format_version_ : int, ndarray of str, int
        X's number of columns and their names, and the format in which this is saved.

    Examples
    --------
    >>> import numpy as np
    >>> from ctexpectile import AdditiveBentLineRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (2000, 2))
    >>> y = np.maximum(X - [3, 6], 0) @ [2, -2] + rng.normal(size=2000) / 4
    >>> model = AdditiveBentLineRegressor().fit(X, y)
    >>> print(model.thresholds_[0].round(1), model.thresholds_[1].round(1))
    [3.] [6.]
    """

    _result: AdditiveResult

    def __init__(
        self,
        estimator: BentLineRegression | None = None,
        *,
        threshold_features: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.threshold_features = threshold_features
        self.n_jobs = n_jobs

    def _default_estimator(self) -> BentLineRegression:
        return BentLineExpectileRegressor()

    def _template(self) -> BentLineRegression:
        if self.estimator is None:
            return self._default_estimator()
        if isinstance(self.estimator, BentCableRegressor):
            raise ValueError(
                "This regressor fits only sharp bends, so its estimator cannot be a "
                "BentCableRegressor. Fit it alone, with the other columns as linear "
                "covariates."
            )
        if not isinstance(self.estimator, BentLineRegression):
            raise TypeError(
                "estimator must be a BentLineExpectileRegressor or a "
                f"BentLineQuantileRegressor, got {self.estimator!r}. Put other steps "
                "before this one, in a pipeline."
            )
        refuse_with_columns(
            self.estimator._many_levels, "an estimator of several curves"
        )
        refuse_with_columns(self.estimator._option("through") is not None, "through")
        refuse_with_columns(bool(self.estimator._option("jumps")), "jumps")
        template: BentLineRegression = clone(self.estimator)
        return template

    def _showing(self) -> Any:
        return showing(getattr(self.estimator, "progress", False) is True)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        clusters: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit to the data. If this raises, the estimator stays as it was.

        The arguments are those of ``BentLineExpectileRegressor.fit``.
        """
        template, n_jobs = self._template(), check.check_jobs(self.n_jobs)
        keep_data = check.check_flag(template.keep_data, "keep_data")
        metadata = Metadata(sample_weight, clusters, time)
        table = read_table(X, y, metadata, template.categorical_features)
        rows = table.ready(template.weight_type == "frequency")
        columns = read_bending(self.threshold_features, rows)
        with self._showing():
            model = fit_additive(template, table, rows, columns, n_jobs)
            model = checked_fit(model, keep_data)
        draft = self._draft(len(table.columns), table.names)
        draft._result = model
        chosen = [
            (column.key, term)
            for column, term in zip(columns, model.terms, strict=True)
            if column.key is not None
        ]
        axes = model.features.axes
        draft.thresholds_ = {
            k: axes[x.position].restore(x.thresholds) for k, x in chosen
        }
        draft.slopes_ = {key: term.slopes.copy() for key, term in chosen}
        draft.params_, draft.param_names_ = parameters(model)
        draft.loss_ = float(column_result(model, 0).mean_losses[0])
        self.__dict__ = draft.__dict__
        return self

    @property
    def n_thresholds_(self) -> dict[int | str, int]:
        """Each chosen column's number of thresholds."""
        check_is_fitted(self)
        return {key: len(each) for key, each in self.thresholds_.items()}

    @property
    def intercept_(self) -> float:
        """The intercept of the columns' first segments, with covariates at 0."""
        return additive_result(self).intercept

    @property
    def share_below_(self) -> float:
        """The weighted share of the training rows that lie below the curve."""
        return float(shares_below(column_result(additive_result(self), 0))[0])

    def standard_errors(self) -> Array:
        """Return the standard errors of ``params_``, with NaN where none exists."""
        return parameter_errors(additive_result(self))

    def covariance(self) -> Array:
        """Return the sandwich covariance of ``params_``, NaN where there is none."""
        return parameter_covariance(additive_result(self))

    def _of_column(self, feature: Any, work: Callable[[Result], Answer]) -> Answer:
        """Return ``work`` on the model of the column that ``feature`` names."""
        model = additive_result(self)
        with self._showing():
            (answer,) = for_each_column(
                model,
                lambda index: work(column_result(model, index)),
                [find_term(self, feature)],
            )
        return answer

    def average_slope(
        self, start: Any, stop: Any, level: float = 0.95, *, feature: Any = None
    ) -> AverageSlope:
        """Return the curve's average slope between two values of a column.

        ``feature`` is that column's name or position, and may be left out if only one
        bends. The rest is as in ``BentLineExpectileRegressor.average_slope``.
        """
        (row,) = self._of_column(
            feature, lambda result: checked_average_slope(result, start, stop, level)
        )
        return AverageSlope(*row.tolist())

    def threshold_confidence_set(
        self, level: float = 0.95, *, index: int = 0, feature: Any = None
    ) -> Array:
        """Return every position of a threshold that the data admit, as disjoint pieces.

        ``feature`` names the column, and ``index`` counts its thresholds from the left.
        """
        return self._of_column(feature, lambda each: checked_sets(each, level, index))[
            0
        ]

    def profile(self, thresholds: Any, *, index: int = 0, feature: Any = None) -> Array:
        """Return the least mean loss at each value of one column's threshold.

        ``feature`` names the column. The other columns' thresholds follow to first
        order, as they do for the intervals.
        """
        losses = self._of_column(
            feature, lambda each: checked_profile(each, thresholds, index, self.n_jobs)
        )
        return np.asarray(losses[0])

    def predict(self, X: Any) -> Array:
        """Return the fitted expectile or quantile at each row of X."""
        model = additive_result(self)
        rows = model.rows_of(*model.features.read(self, X))
        return model.settings.loss.inverse(model.curve(rows))

    def conf_int(self, level: float = 0.95, *, method: str = "profile") -> Array:
        """Return confidence intervals for ``params_``.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        method : {"profile", "wald"}, default="profile"
            As in ``BentLineExpectileRegressor.conf_int``. There is no bootstrap.

        Returns
        -------
        ndarray of shape (n_params, 2)
        """
        model = additive_result(self)
        confidence = check.check_share(level, "level")
        check.check_option(method, "method", "profile", "wald", "bootstrap")
        refuse_with_columns(method == "bootstrap", "method='bootstrap'")
        if method == "profile":
            column_result(model, 0).rows(
                "method='profile'", "use conf_int(method='wald')"
            )

        def intervals(index: int) -> tuple[Indices, Array]:
            result = column_result(model, index)
            return result.layout.indices, checked_intervals(result, confidence, method)[
                0
            ]

        with self._showing():
            return parameter_intervals(model, for_each_column(model, intervals))

    def predict_band(
        self,
        X: Any,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        random_state: Any = 0,
    ) -> Array:
        """Return a confidence band for the curve, of shape (n_samples, 2).

        The arguments are those of ``BentLineExpectileRegressor.predict_band``.
        """
        model = additive_result(self)
        rows = model.rows_of(*model.features.read(self, X))
        check.check_share(level, "level")
        seed = check.check_seed(random_state) if simultaneous else None

        def band(index: int) -> Array:
            z, offset, *_ = model.others(index, rows, with_steps=True)
            result, x = column_result(model, index), rows.bending[index]
            return checked_bands(
                result, x, z, level, simultaneous, seed, offset=offset
            )[0]

        with self._showing():
            return widest(for_each_column(model, band))

    def summary(
        self,
        level: float = 0.95,
        *,
        digits: int | None = None,
        exponentiate: bool | None = None,
        per: Any = None,
    ) -> Summary:
        """Return every column's thresholds and slopes, the covariates and the fit.

        The arguments and the result are as for the other regressors, except that
        ``per`` is a dictionary by column, such as ``{"date": "year", "dose": 10}``.
        """
        model = additive_result(self)
        options = SummaryOptions(
            check.check_share(level, "level"),
            check.check_digits(digits),
            ratios.is_wanted(exponentiate, column_result(model, 0)),
        )
        with self._showing():
            return summarise_additive(model, options, self._read_per(per))

    def _read_per(self, per: Any) -> list[Per]:
        """Check ``per``, and return its entry for each column that bends."""
        model = additive_result(self)
        if per is not None and not isinstance(per, Mapping):
            if len(model.terms) > 1:
                raise ValueError(
                    "per must be a dictionary by column, since the columns have units "
                    f"of their own. For example, use per={{{model.name(0)!r}: "
                    f"{per!r}}}."
                )
            per = {model.terms[0].position: per}
        given = {
            find_term(self, key, "a key of per"): value
            for key, value in (per or {}).items()
        }
        if len(given) < len(per or {}):
            raise ValueError(f"per names a column twice: {per!r}. Name each once.")
        return [
            read_per(
                given.get(k),
                model.features.axes[term.position],
                f"per[{model.name(k)!r}]",
            )
            for k, term in enumerate(model.terms)
        ]


def find_term(
    estimator: AdditiveBentLineRegressor, feature: Any, name: str = "feature"
) -> int:
    """Return the index, among the columns that bend, of the one that is named."""
    model = additive_result(estimator)
    positions = [term.position for term in model.terms]
    if feature is None and len(positions) == 1:
        return 0
    if feature is not None:
        names = model.features.names
        position = find_column(feature, names, len(names), name)
        if position in positions:
            return positions.index(position)
    raise ValueError(
        f"{name} must name a column that bends, got {feature!r}. Use one of "
        f"{listed(list(estimator.thresholds_))}."
    )


def additive_result(estimator: AdditiveBentLineRegressor) -> AdditiveResult:
    """Return what the estimator has learnt, or raise if it is not fitted."""
    check_is_fitted(estimator)
    return estimator._result
