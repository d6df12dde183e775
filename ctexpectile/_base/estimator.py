"""What the estimators of one model share: reading, fitting atomically, and saving."""

from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ctexpectile._base.fitting import Training
from ctexpectile._input.dates import Axis
from ctexpectile._input.features import about_nested_x, learn_features
from ctexpectile._input.parameters import (
    check_ar_order,
    check_below,
    check_count,
    check_jobs,
    check_option,
)
from ctexpectile._input.refusals import refuse_with, refuse_with_jumps
from ctexpectile._input.search_range import read_range
from ctexpectile._input.shapes import check_point, read_shape
from ctexpectile._input.suspects import warn_of_suspect_x
from ctexpectile._input.table import find_column
from ctexpectile._input.training import Metadata, Table, read_table
from ctexpectile._result import Settings
from ctexpectile._saving import FORMAT_VERSION, from_saved, to_saved
from ctexpectile._solver.losses import SQUARED, Loss
from ctexpectile._solver.sample import make_sample
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn

Fitted = TypeVar("Fitted")
# What an estimator does if it lacks one of these parameters.
_OPTIONS = {
    "through": None,
    "jumps": False,
    "ar_order": "auto",
    "slope_bounds": None,
    "threshold_range": None,
    "trim": 0.0,
}


class SavedEstimator(BaseEstimator):
    """An estimator that is pickled in the package's own format."""

    def _draft(self, n_columns: int, names: list[str] | None) -> Self:
        """Return a copy without any earlier fit, which records what X is now.

        ``fit`` completes it, and then takes its attributes in one assignment. So an
        error or an interrupt leaves the old model or the new one, whole.
        """
        draft = object.__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if not k.endswith("_")}
        draft.n_features_in_ = n_columns
        if names is not None:
            draft.feature_names_in_ = np.array(names, dtype=object)
        draft.format_version_ = FORMAT_VERSION
        return draft

    def __getstate__(self) -> dict[str, Any]:
        return to_saved(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(from_saved(state, type(self)))


class MetaEstimator(SavedEstimator):
    """An estimator around a regressor, for which ``None`` stands for a default."""

    estimator: Any

    def _default_estimator(self) -> BaseEstimator:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, BentLineEstimator):
            inner = self.estimator.__sklearn_tags__()
            tags.target_tags.positive_only = inner.target_tags.positive_only
            tags.regressor_tags = inner.regressor_tags or tags.regressor_tags
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``estimator__tau`` works on the default estimator too."""
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            params["estimator"] = self._default_estimator()
        super().set_params(**params)
        return self


class BentLineEstimator(SavedEstimator, Generic[Fitted]):
    """Base class. All that a fit learns is in one frozen value; see ``result_of``."""

    _result: Fitted
    threshold_feature: int | str
    categorical_features: Any
    threshold_range: Any
    trim: float | str
    grid: Any
    flat: str | None
    slope_bounds: Any
    weight_type: str
    cov_type: str
    max_iter: int
    tol: float
    n_jobs: int | None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        clusters: Any = None,
        time: Any = None,
    ) -> Self:
        """Fit to the data. If this raises, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Numbers, booleans, dates or categories. ``threshold_feature`` picks the
            column that bends, and the others are linear covariates.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, which mean what ``weight_type`` says. With a
            ``family``, they are the exposures or the numbers of trials. A row of weight
            0 is dropped.
        clusters : array-like of shape (n_samples,), default=None
            A label for each row, such as its subject. Rows that share a label may be
            correlated. Intervals and tests then allow for that, and the estimates at a
            given number of thresholds stay the same.
        time : array-like of shape (n_samples,), default=None
            Each row's distinct time, as numbers, dates or periods. It says that the
            rows are one series, whose errors may be autocorrelated. That too changes
            inference only. Rows may come in any order, and times may be left out.
            It cannot be combined with ``clusters`` or frequency weights.

        Returns
        -------
        self
        """
        metadata = Metadata(sample_weight, clusters, time)
        return self._fit_table(read_table(X, y, metadata, self.categorical_features))

    def _fit_table(self, table: Table) -> Self:
        draft = self._draft(len(table.columns), table.names)
        draft._result = draft._fit(table)
        x = find_column(self.threshold_feature, table.names, len(table.columns), "")
        is_chosen = isinstance(self.threshold_feature, str) or len(table.columns) == 1
        parameter = None if is_chosen else "threshold_feature"
        name = table.names[x] if table.names else f"x{x}"
        warn_of_suspect_x(table.columns[x], name, parameter)
        self.__dict__ = draft.__dict__
        return self

    def _fit(self, table: Table) -> Fitted:
        """Set the public attributes, and return the result."""
        raise NotImplementedError

    def _option(self, name: str) -> Any:
        """Return a parameter that only some estimators have, or else its default."""
        return getattr(self, name, _OPTIONS[name])

    def _loss(self) -> Loss:
        return SQUARED

    def _settings(self, taus: tuple[float, ...], **options: Any) -> Settings:
        return Settings(
            taus,
            # Rounding leaves nothing to prove below this.
            max(check_below(self.tol, "tol", 1), 1e-12),
            check_count(self.max_iter, "max_iter", 1),
            check_option(self.cov_type, "cov_type", "auto", "classical", "hc0", "hc3"),
            loss=self._loss(),
            **options,
        )

    def _read_training(self, table: Table, n_thresholds: int | None) -> Training:
        """Check the data, and the parameters that say how to read it.

        ``n_thresholds`` is ``None`` if that number is still to be chosen.
        """
        n_jobs = check_jobs(self.n_jobs)
        weight_type = check_option(
            self.weight_type, "weight_type", "sampling", "frequency"
        )
        frequency = weight_type == "frequency"
        rows = table.ready(frequency)
        if rows.clusters is not None and self.cov_type == "classical":
            raise ValueError(
                "cov_type='classical' takes the rows to be independent, so it cannot "
                "allow for clusters. Use cov_type='auto'."
            )
        features = learn_features(rows, self.threshold_feature)
        shape = read_shape(
            self.flat,
            self._option("slope_bounds"),
            self._option("through"),
            self._option("jumps"),
            features.axis,
            n_thresholds,
        )
        check_point(shape, rows.y.values)
        loss = self._loss()
        counted = frequency and rows.weights is not None
        loss.check_response(rows.y.values, rows.y_name, counted)
        if shape.through is not None:
            refuse_with(loss, "through")
            refuse_with_jumps(shape.jumps, "through")
        if loss.kind == "quantile":
            refuse_with_jumps(shape.jumps, "the quantile loss")
        if rows.time is not None and not loss.link_name:
            refuse_with(loss, "time")
        x, covariates, dummies = features.split(rows.columns)
        sample, centring = make_sample(
            x,
            covariates,
            dummies,
            rows.y.values,
            rows.weights,
            rows.clusters,
            None if rows.time is None else rows.time.values,
            frequency=frequency,
            shape=shape,
            loss=loss,
        )
        n_times = None if sample.time is None else sample.time.size
        sample = replace(
            sample, ar_order=check_ar_order(self._option("ar_order"), n_times)
        )
        region = read_range(
            sample,
            shape,
            features,
            self._option("threshold_range"),
            self._option("trim"),
            n_thresholds,
        )
        if message := about_nested_x(rows, features.position):
            warn([Note("nested-x", message)])
        dated = rows.time is not None and rows.time.axis.dates
        given = sample.x.size if table.weights is None else table.weights.sum()
        return Training(
            sample, features, centring, shape, region, n_jobs, dated, float(given)
        )

    def _set_thresholds(self, axis: Axis, thresholds: Array) -> None:
        self.thresholds_ = axis.restore(thresholds)
        if thresholds.shape[-1] == 1:
            self.threshold_ = self.thresholds_.take(0, axis=-1)

    def _set_range(self, axis: Axis, low: float, high: float) -> None:
        ends = axis.restore(np.array([low, high]))
        self.threshold_range_ = tuple(ends if axis.dates else ends.tolist())


def result_of(estimator: BentLineEstimator[Fitted]) -> Fitted:
    """Return what an estimator has learnt, or raise if it is not fitted."""
    check_is_fitted(estimator)
    return estimator._result
