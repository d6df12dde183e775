"""The columns of X as they were in fit, and new rows checked against them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from ctexpectile._input.columns import Column
from ctexpectile._input.containers import check_table
from ctexpectile._input.dates import Axis
from ctexpectile._input.table import find_column, read_columns
from ctexpectile._typing import Array


@dataclass(frozen=True)
class Features:
    """Each column's name and kind, and which of them is x."""

    names: list[str]
    axes: list[Axis]
    position: int

    @property
    def x_name(self) -> str:
        return self.names[self.position]

    @property
    def axis(self) -> Axis:
        """How positions on x are read and shown."""
        return self.axes[self.position]

    @property
    def covariates(self) -> list[int]:
        """The positions of the other columns."""
        return [j for j in range(len(self.names)) if j != self.position]

    @property
    def covariate_names(self) -> list[str]:
        return [self.names[j] for j in self.covariates]

    def split(self, columns: list[Array]) -> tuple[Array, list[Array]]:
        """Return x and the covariates."""
        return columns[self.position], [columns[j] for j in self.covariates]

    def merge(self, of_x: Array, of_covariates: Array) -> Array:
        """Undo ``split`` for values that run along the last axis."""
        before = of_covariates[..., : self.position]
        after = of_covariates[..., self.position :]
        return np.concatenate([before, of_x[..., None], after], axis=-1)

    def read(self, estimator: Any, X: Any) -> tuple[Array, Array]:
        """Return x and the covariates, one a row, of new data for this estimator."""
        check_table(X)
        if hasattr(X, "columns"):  # Wrong names explain more than their contents do.
            validate_data(estimator, X, reset=False, skip_check_array=True)
            columns = read_columns(X)
        else:
            columns = read_columns(X)
            validate_data(estimator, X, reset=False, skip_check_array=True)
        for column, axis in zip(columns, self.axes, strict=True):
            if column.axis.kind != axis.kind:
                raise ValueError(
                    f"{column.label} holds {column.axis.kind}, but in fit it held "
                    f"{axis.kind}. Pass it in the same form."
                )
        x, covariates = self.split([column.values for column in columns])
        return x, np.reshape(covariates, (len(covariates), x.size))


def learn_features(
    estimator: Any, X: Any, threshold_feature: Any
) -> tuple[Features, list[Column]]:
    """Read the training X, and set scikit-learn's record of it on the estimator."""
    columns = read_columns(X)
    if type(X) is np.ndarray:  # Looking for names is a cost that small fits feel.
        estimator.n_features_in_ = len(columns)
    else:
        validate_data(estimator, X, skip_check_array=True)
    given = None
    if hasattr(estimator, "feature_names_in_"):
        given = [str(name) for name in estimator.feature_names_in_]
    position = find_column(threshold_feature, given, len(columns), "threshold_feature")
    names = given or [f"x{j}" for j in range(len(columns))]
    return Features(names, [column.axis for column in columns], position), columns
