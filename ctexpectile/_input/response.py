"""y becomes numbers, or an error that says how to convert a binomial outcome."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ctexpectile._input.alignment import warn_if_misaligned
from ctexpectile._input.columns import Column, is_missing
from ctexpectile._input.labels import plain
from ctexpectile._input.table import (
    as_column,
    check_length,
    filled,
    read_numbers,
    read_weights,
)
from ctexpectile._input.text import about_text
from ctexpectile._typing import Array

# Of two labels, a message takes one of these as the event, or else the later one.
_EVENTS = {
    "1",
    "yes",
    "y",
    "true",
    "t",
    "success",
    "positive",
    "present",
    "case",
    "dead",
}


def read_response(y: Any, n_rows: int, weights: Array | None) -> Column:
    """Read y. A row without weight may hold anything, such as the NaN of 0 / 0."""
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, dtype=object).shape
    if tuple(shape)[1:] == (2,):
        raise ValueError(
            f"y should be a 1d array with one value for each row, got shape {shape}. "
            "If its columns count successes and failures, let `counts = "
            "numpy.asarray(y)` and fit `counts[:, 0] / counts.sum(axis=1)`, with "
            "`sample_weight=counts.sum(axis=1)` and family='binomial'. Otherwise, fit "
            "one column at a time."
        )
    values = as_column(y, "y")
    check_length("y", len(values), n_rows)
    values = filled(values, weights)
    try:
        return read_numbers(values, "y", n_rows)
    except ValueError:
        _refuse_two_classes(values)
        raise


def _refuse_two_classes(values: nw.Series[Any] | Array) -> None:
    """Say how to convert a y of text or categories, if it has just two."""
    items = values.to_list() if isinstance(values, nw.Series) else values.tolist()
    is_category = (
        values.dtype in (nw.Categorical, nw.Enum) if hasattr(values, "cat") else False
    )
    if not all(
        (is_category and not is_missing(x)) or isinstance(x, str) for x in items
    ):
        return
    labels = sorted(
        map(plain, set(items)), key=lambda x: (str(x).lower() in _EVENTS, str(x))
    )
    if len(labels) != 2 or (not is_category and about_text("y", labels, np.arange(2))):
        return
    raise ValueError(
        f"y holds the two classes {labels[0]!r:.60} and {labels[1]!r:.60}, where "
        "numbers are expected. For the chance of the second, fit `numpy.asarray(y) == "
        f"{labels[1]!r}` with family='binomial'."
    ) from None


def read_outcomes(
    X: Any, y: Any, sample_weight: Any, n_rows: int
) -> tuple[Array, Array | None]:
    """Return the y and the weights that predictions for X are compared with."""
    weights = read_weights(sample_weight, n_rows)
    response = read_response(y, n_rows, weights).values
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
    return response, weights
