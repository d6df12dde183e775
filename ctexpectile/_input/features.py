"""The columns of X as they were in fit, and new rows checked against them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._input.categories import Category, learn_category
from ctexpectile._input.columns import Column
from ctexpectile._input.dates import Axis
from ctexpectile._input.table import find_column, new_columns, read_columns
from ctexpectile._input.text import about_text
from ctexpectile._input.training import Table
from ctexpectile._model.matrix import Matrix, SplitMatrix, with_dummies_of
from ctexpectile._typing import Array

# The dummies of the column with the most categories stay as codes if it has at least
# this many, and they would fill at least this many numbers. Fewer are quicker as an
# array.
_FEWEST_CATEGORIES_AS_CODES = 20
_FEWEST_NUMBERS_AS_CODES = 200_000


class ReadColumns(NamedTuple):
    """New rows that have been read already, which may be passed in place of X."""

    columns: list[Column]


@dataclass(frozen=True)
class Features:
    """Each column's name and kind, and which of them is x.

    The *covariates* are the other columns, with each category replaced by its dummies.
    """

    names: list[str]
    axes: list[Axis]
    position: int
    categories: dict[int, Category]  # by their positions
    y_name: str

    @property
    def x_name(self) -> str:
        return self.names[self.position]

    @property
    def axis(self) -> Axis:
        """How positions on x are read and shown."""
        return self.axes[self.position]

    def _coded_names(self, j: int) -> list[str]:
        name = self.names[j]
        return self.categories[j].names(name) if j in self.categories else [name]

    @property
    def others(self) -> list[int]:
        """The indices of the columns other than x."""
        return [j for j in range(len(self.names)) if j != self.position]

    @property
    def sources(self) -> list[int]:
        """The column that each covariate comes from."""
        return [j for j in self.others for _ in self._coded_names(j)]

    @property
    def covariate_names(self) -> list[str]:
        return [name for j in self.others for name in self._coded_names(j)]

    @property
    def coded_names(self) -> list[str]:
        """The names of x and the covariates, in the order of X."""
        return [name for j in range(len(self.names)) for name in self._coded_names(j)]

    def split(self, columns: list[Column]) -> tuple[Array, list[Array], Matrix]:
        """Return x, the covariates as arrays, and any dummies that stay as codes."""
        x = columns[self.position].values
        covariates: list[Array] = []
        dummies: Matrix = np.empty((0, x.size))
        as_codes = self._kept_as_codes(x.size)
        for j in self.others:
            if (
                j == as_codes
                and (codes := self.categories[j].codes(columns[j])).min() >= 0
            ):
                count = len(self.categories[j].labels) - 1
                none, ones = np.empty((0, x.size)), np.ones(x.size)
                dummies = SplitMatrix(none, codes, ones, count, len(covariates))
            elif j in self.categories:
                covariates.extend(self.categories[j].dummies(columns[j]))
            else:
                covariates.append(columns[j].values)
        return x, covariates, dummies

    def _kept_as_codes(self, n_rows: int) -> int | None:
        """Return the index of the column whose dummies stay as codes, if any do."""
        fewest = max(_FEWEST_CATEGORIES_AS_CODES, _FEWEST_NUMBERS_AS_CODES / n_rows)
        sizes = {j: len(each.labels) for j, each in self.categories.items()}
        large = [j for j, size in sizes.items() if size >= fewest]
        return max(large, key=sizes.__getitem__, default=None)

    def merge(self, of_x: Array, of_covariates: Array) -> Array:
        """Put values that run along the last axis in the order of ``coded_names``."""
        index = sum(len(self._coded_names(j)) for j in range(self.position))
        before = of_covariates[..., :index]
        after = of_covariates[..., index:]
        return np.concatenate([before, of_x[..., None], after], axis=-1)

    def read(self, estimator: Any, X: Any) -> tuple[Array, Matrix]:
        """Return x and the covariates, one a row, of new data for this estimator."""
        return self.matrix(self.read_columns(estimator, X))

    def matrix(self, columns: list[Column]) -> tuple[Array, Matrix]:
        """Return x, and the covariates as one matrix. ``split`` keeps them apart."""
        x, covariates, dummies = self.split(columns)
        dense = np.reshape(covariates, (len(covariates), x.size))
        return x, with_dummies_of(dummies, dense)

    def read_columns(self, estimator: Any, X: Any) -> list[Column]:
        """Return the columns of new data, checked against those in fit."""
        if isinstance(X, ReadColumns):
            columns = X.columns
        else:
            columns = read_columns(new_columns(estimator, X), self.categories)
        for column, axis in zip(columns, self.axes, strict=True):
            if column.axis.kind != axis.kind:
                raise ValueError(
                    f"{column.label} holds {column.axis.kind}, but in fit it held "
                    f"{axis.kind}. Pass it in the same form."
                )
        return columns


def about_nested_x(table: Table, position: int) -> str:
    """Return a message if x is constant within each category of another column."""
    x = table.columns[position]
    for column in table.columns:
        if column.categories is None or x.categories is not None:
            continue
        codes, values = column.values.astype(np.intp), np.empty(len(column.categories))
        values[codes] = x.values
        if (values[codes] == x.values).all():
            return (
                f"{x.label} is constant within each category of {column.label}, whose "
                "effects can imitate any curve in it, so its slopes are not "
                "identified. Drop the category from X, and pass it as clusters."
            )
    return ""


def learn_features(table: Table, threshold_feature: Any) -> Features:
    """Return the features of the training rows."""
    columns = table.columns
    position = find_column(
        threshold_feature, table.names, len(columns), "threshold_feature"
    )
    if (labels := columns[position].categories) is not None:
        label = columns[position].label
        diagnosis = about_text(label, labels, columns[position].values)
        raise ValueError(
            f"{label} is a category, so it cannot bend. Set threshold_feature to a "
            "column of numbers or dates."
            if diagnosis is None
            else f"{diagnosis.message} As text, it cannot bend."
        )
    categories = {
        j: learn_category(column, table.weights)
        for j, column in enumerate(columns)
        if column.categories is not None
    }
    names = table.names or [f"x{j}" for j in range(len(columns))]
    return Features(
        names, [column.axis for column in columns], position, categories, table.y_name
    )
