"""``threshold_features`` becomes the columns that bend, each with its own settings."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._input.categories import listed
from ctexpectile._input.features import about_nested_x
from ctexpectile._input.shapes import is_sequence
from ctexpectile._input.suspects import warn_of_suspect_x
from ctexpectile._input.table import find_column
from ctexpectile._input.training import Table
from ctexpectile._solver.linalg import weighted_triangle
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn

# What may differ between columns. All else describes y or the fit as a whole.
_OWN_SETTINGS = (
    "n_thresholds",
    "max_thresholds",
    "threshold_range",
    "trim",
    "grid",
    "flat",
    "slope_bounds",
)
# By default, a column with fewer distinct values stays linear: a bend would fit next to
# any pattern in it.
_FEWEST_VALUES = 5
# A column is a combination of others if they leave less than this share of its norm, as
# for an aliased covariate.
_ALIASED = 1e-7


class Bending(NamedTuple):
    position: int
    key: int | str | None  # as the user knows it; None if it was not chosen
    settings: Mapping[str, Any]


def read_bending(given: Any, table: Table) -> list[Bending]:
    """Return the chosen columns, in the order of X."""
    names = table.names or [f"x{j}" for j in range(len(table.columns))]
    if given is None:
        return _by_default(table, names)
    if not (isinstance(given, Mapping) or is_sequence(given)) or not len(given):
        raise ValueError(
            "threshold_features must be None, a list of one or more columns, or a "
            f"dictionary from column to settings, got {given!r}. For one column, use "
            "[column]."
        )
    chosen: dict[int, Bending] = {}
    for entry in given:
        key = entry.item() if isinstance(entry, np.generic) else entry
        j = find_column(key, table.names, len(names), "An entry of threshold_features")
        if j in chosen:
            raise ValueError(
                f"threshold_features names the column {names[j]!r} twice. Name it "
                f"once; for two bends, use { ({key: {'n_thresholds': 2}}) }."
            )
        if table.columns[j].categories is not None:
            raise ValueError(
                f"The column {names[j]!r} is a category, so it cannot bend. Leave it "
                "out of threshold_features, and it is a covariate."
            )
        if message := about_nested_x(table, j):
            raise ValueError(message)
        settings = given[entry] if isinstance(given, Mapping) else None
        warn_of_suspect_x(table.columns[j], names[j], None)
        chosen[j] = Bending(j, key, _read_settings(settings, names[j]))
    columns = sorted(chosen.values(), key=lambda each: each.position)
    for dependent, sources in _combinations(table, columns, names).items():
        raise ValueError(
            f"The column {names[dependent]!r} is a linear combination of "
            f"{listed([names[j] for j in sources])}, so their slopes are not "
            "identified. Drop one of them from X."
        )
    return columns


def _read_settings(given: Any, name: str) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"The settings of column {name!r} must be a dictionary, such as "
            f"{{'n_thresholds': 2}}, got {given!r}."
        )
    for setting in given:
        if setting not in _OWN_SETTINGS:
            raise ValueError(
                f"The settings of column {name!r} hold {setting!r}, but only "
                f"{', '.join(_OWN_SETTINGS)} can differ between columns. Set any other "
                "on the estimator."
            )
    return given


def _by_default(table: Table, names: list[str]) -> list[Bending]:
    counts = {
        j: np.unique(column.values).size
        for j, column in enumerate(table.columns)
        if column.categories is None and not column.axis.dates
    }
    for j in list(counts):
        if counts[j] >= _FEWEST_VALUES and (message := about_nested_x(table, j)):
            warn([Note("nested-x", f"{message} Meanwhile it does not bend.")])
            del counts[j]
    columns = [
        Bending(j, names[j] if table.names else j, {})
        for j, count in counts.items()
        if count >= _FEWEST_VALUES
    ]
    parameter = "threshold_features" if len(names) > 1 else None
    for j in (column.position for column in columns):
        warn_of_suspect_x(table.columns[j], names[j], parameter)
    if not counts:
        raise ValueError(
            "X has no column of numbers to bend. Name any column of dates in "
            "threshold_features."
        )
    if not columns:
        message = (
            f"No column of X has {_FEWEST_VALUES} distinct values, so none bends, and "
            "the fit is linear. Name the columns that should in threshold_features."
        )
        warn([Note("no-column-bends", message)])
        return [Bending(max(counts, key=counts.__getitem__), None, {"n_thresholds": 0})]
    if dependent := _combinations(table, columns, names):
        message = (
            "These columns are linear combinations of those before them, so they do "
            f"not bend: {listed([names[j] for j in dependent])}. Choose the columns "
            "that should with threshold_features."
        )
        warn([Note("dependent-columns", message)])
    return [each for each in columns if each.position not in dependent]


def _combinations(
    table: Table, columns: list[Bending], names: list[str]
) -> dict[int, list[int]]:
    """Map each column that is a linear combination of earlier ones to those columns.

    Refuse two columns that are the same up to scale.
    """
    units: dict[int, Array] = {}
    for j in (each.position for each in columns):
        values = table.columns[j].values
        centred = values - values[0]
        centred -= centred.mean()
        if centred.any():  # A constant is refused for its lack of values.
            units[j] = centred / np.linalg.norm(centred)
    if len(units) < 2:
        return {}
    triangle = weighted_triangle(np.array([*units.values()]), None)
    short = dict(zip(units, triangle.T, strict=True))  # with the same inner products
    for (j, first), (k, second) in combinations(short.items(), 2):
        if np.linalg.norm(second - (first @ second) * first) < _ALIASED:
            raise ValueError(
                f"The columns {names[j]!r} and {names[k]!r} are the same up to scale, "
                "so a bend in one is a bend in the other. Drop one from X, and give "
                "the other more thresholds if it needs them."
            )
    kept, combined = [next(iter(short))], {}
    for j in list(short)[1:]:
        earlier = np.transpose([short[k] for k in kept])
        coef = np.linalg.lstsq(earlier, short[j], rcond=None)[0]
        if np.linalg.norm(short[j] - earlier @ coef) < _ALIASED:
            combined[j] = [
                k for k, c in zip(kept, coef, strict=True) if abs(c) > _ALIASED
            ]
        else:
            kept.append(j)
    return combined
