"""What all three estimators share: reading data, fitting atomically, and saving."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from ctexpectile._inference.model import Model, Settings
from ctexpectile._inference.summary import Labels
from ctexpectile._input.dates import Axis
from ctexpectile._input.parameters import (
    check_below,
    check_count,
    check_jobs,
    check_option,
)
from ctexpectile._input.region import read_range
from ctexpectile._input.table import find_column, read_columns, read_rows
from ctexpectile._solver.optimise import fit_levels
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Centring, Sample, make_sample
from ctexpectile._typing import Array
from ctexpectile.exceptions import ThresholdWarning

# Raise this when the stored state changes, and migrate in `__setstate__`.
FORMAT_VERSION = 1
_PACKAGE = str(Path(__file__).parent)


def warn(messages: Iterable[str], category: type[Warning] = ThresholdWarning) -> None:
    """Warn at the first line of the caller's own code."""
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)


@dataclass(frozen=True)
class Training:
    """The checked training data, to which any number of models can be fitted."""

    sample: Sample
    centring: Centring
    n_covariates: int
    region: Region  # the range, before any grid
    n_jobs: int | None

    def model(self, settings: Settings, region: Region, n_thresholds: int) -> Model:
        solution = fit_levels(
            settings.problem(self.sample),
            region,
            n_thresholds,
            shared=settings.shared,
            non_crossing=settings.non_crossing,
            n_jobs=self.n_jobs,
        )
        origin, sample = self.sample.origin, self.sample
        return Model(
            settings, region, self.centring, origin, self.n_covariates, solution, sample
        )

    def describe(self) -> str:
        sample = self.sample
        parts = [f"{sample.x.size:,} rows"]
        if sample.weights is not None:
            counted = f"frequency weights that total {sample.total_weight:,.10g}"
            parts.append(f"with {counted if sample.frequency else 'sampling weights'}")
        if sample.n_clusters is not None:
            parts.append(f"in {sample.n_clusters:,} clusters")
        return f"Data: {' '.join(parts)}."


def warn_unless_converged(model: Model) -> None:
    if not model.solution.converged:
        gap = model.solution.gaps.max()
        left = "" if np.isnan(gap) else f" The loss is within {gap:.2g} of the least."
        message = (
            f"The solver stopped at its cap, max_iter={model.settings.max_iter}, "
            f"before it had finished.{left} Raise max_iter."
        )
        warn([message], ConvergenceWarning)


class BentLineEstimator(BaseEstimator):
    """Base class. Fitted state holds only built-in types and NumPy arrays."""

    threshold_feature: int | str
    threshold_range: Any
    trim: float
    grid: Any
    flat: str | None
    weight_type: str
    cov_type: str
    max_iter: int
    tol: float
    n_jobs: int | None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None
    ) -> Self:
        """Fit to the data. If this raises, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Numbers, booleans or dates. ``threshold_feature`` picks the column that
            bends, and the others are linear covariates.
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights, read as ``weight_type`` says.
        clusters : array-like of shape (n_samples,), default=None
            Hashable labels. Rows that share one may be correlated, which changes
            inference but not the estimates at a given number of thresholds.

        Returns
        -------
        self
        """
        draft = object.__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if not k.endswith("_")}
        draft._fit(X, y, sample_weight, clusters)
        draft.format_version_ = FORMAT_VERSION
        self.__dict__ = draft.__dict__
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, clusters: Any) -> None:
        raise NotImplementedError

    def _settings(self, taus: tuple[float, ...], **options: bool) -> Settings:
        return Settings(
            taus,
            check_option(self.flat, "flat", None, "left", "right", "both"),
            # Rounding leaves nothing to prove below this.
            max(check_below(self.tol, "tol", 1), 1e-12),
            check_count(self.max_iter, "max_iter", 1),
            check_option(self.cov_type, "cov_type", "hc0", "hc3"),
            **options,
        )

    def _read_training(
        self, X: Any, y: Any, sample_weight: Any, clusters: Any
    ) -> Training:
        """Check the data, and record how the columns of X are to be read."""
        n_jobs = check_jobs(self.n_jobs)
        weight_type = check_option(
            self.weight_type, "weight_type", "sampling", "frequency"
        )
        columns = read_columns(X)
        if type(X) is np.ndarray:  # Looking for names is a cost that small fits feel.
            self.n_features_in_ = len(columns)
        else:
            validate_data(self, X, skip_check_array=True)
        names = (
            list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        )
        self._position = find_column(
            self.threshold_feature, names, len(columns), "threshold_feature"
        )
        self._axes = [(column.axis.dates, column.axis.zone) for column in columns]
        frequency = weight_type == "frequency"
        rows = read_rows(columns, y, sample_weight, clusters, frequency)
        covariates = rows.columns.copy()
        sample, centring = make_sample(
            covariates.pop(self._position),
            covariates,
            rows.y,
            rows.weights,
            rows.clusters,
            frequency=frequency,
            x_is_regressor=self.flat is None,
        )
        name = self._names()[self._position]
        region = read_range(sample, self._axis(), name, self.threshold_range, self.trim)
        return Training(sample, centring, len(covariates), region, n_jobs)

    def _read_new(self, X: Any) -> tuple[Array, Array]:
        """Return x and the covariates, one a row, checked against the training X."""
        check_is_fitted(self)
        if hasattr(X, "columns"):  # Wrong names explain more than their contents do.
            validate_data(self, X, reset=False, skip_check_array=True)
            columns = read_columns(X)
        else:
            columns = read_columns(X)
            validate_data(self, X, reset=False, skip_check_array=True)
        for column, fitted in zip(columns, self._axes, strict=True):
            if column.axis.kind != Axis(*fitted).kind:
                raise ValueError(
                    f"{column.label} holds {column.axis.kind}, but in fit it held "
                    f"{Axis(*fitted).kind}. Pass it in the same form."
                )
        values = [column.values for column in columns]
        x = values.pop(self._position)
        return x, np.reshape(values, (len(values), x.size))

    def _names(self) -> list[str]:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return [str(name) for name in getattr(self, "feature_names_in_", default)]

    def _axis(self) -> Axis:
        return Axis(*self._axes[self._position])

    def _labels(self) -> Labels:
        names = self._names()
        return Labels(names.pop(self._position), names, self._axis())

    def _set_thresholds(self, thresholds: Array) -> None:
        self.thresholds_ = self._axis().restore(thresholds)
        if thresholds.shape[-1] == 1:
            self.threshold_ = self.thresholds_.take(0, axis=-1)

    def _set_range(self, low: float, high: float) -> None:
        ends = self._axis().restore(np.array([low, high]))
        self.threshold_range_ = tuple(ends if self._axis().dates else ends.tolist())

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format_version_", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, but this "
                f"release of ctexpectile reads formats up to {FORMAT_VERSION}. Upgrade "
                "ctexpectile to open it."
            )
        super().__setstate__(state)
