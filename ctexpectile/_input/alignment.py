"""Rows are matched by position, so a pandas index that says otherwise is warned of."""

from typing import Any

import numpy as np

from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn


def warn_if_misaligned(**arguments: Any) -> None:
    """Warn of each argument whose index is at odds with those before it.

    Pass everything that has one entry for each row, under the user's name for it.
    """
    indexes = [
        (name, values.index)
        for name, values in arguments.items()
        if hasattr(values, "iloc") and hasattr(values.index, "equals")
    ]
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        if not _is_reordering(index, reference):
            continue
        if reference.is_unique:
            remedy = f"To match them by label, pass `{name}.loc[{first}.index]`."
        else:
            remedy = "The labels repeat, so take both from one data frame."
        message = (
            f"The index of {name} has the labels of {first}'s in another order, but "
            f"rows are matched by position. {remedy} If the order is right as it is, "
            f"pass `{name}.to_numpy()`."
        )
        warn([Note("index-order", message)], UserWarning)
    # A default index says nothing: it is what a reset, or a new series, has.
    labelled = [(name, x) for name, x in indexes if not _is_default(x)]
    for name, index in labelled[1:]:
        first, reference = labelled[0]
        if len(index) != len(reference) or index.equals(reference):
            continue
        if n_other := np.count_nonzero(_mismatches(index, reference)):
            remedy = "take them all from one data frame, and drop its rows there"
            if (
                name == "y"
                and len(indexes) == 2
                and index.is_unique
                and reference.is_unique
            ):
                remedy = (
                    f"use `{first}, {name} = {first}.align({name}, join='inner', "
                    "axis=0)`"
                )
            message = (
                f"The index of {name} differs from {first}'s in {n_other:,} of "
                f"{len(index):,} rows, but rows are matched by position. That happens "
                "when each has had its own rows dropped. To keep the rows that all "
                f"have, {remedy}. If the rows do match, pass `{name}.to_numpy()`."
            )
            warn([Note("index-differs", message)], UserWarning)


def _is_default(index: Any) -> bool:
    is_integer = getattr(index.dtype, "kind", "") in ("i", "u")
    return is_integer and np.array_equal(index, np.arange(len(index)))


def _codes(index: Any, reference: Any) -> Array:
    """Return codes, which compare even where labels are missing or of mixed types."""
    return np.asarray(reference.append(index).factorize()[0].reshape(2, -1))


def _mismatches(index: Any, reference: Any) -> Array:
    """Say which rows' labels differ; none, if it is only their order that does."""
    expected, actual = _codes(index, reference)
    return np.asarray((actual != expected) & (not _is_reordering(index, reference)))


def _is_reordering(index: Any, reference: Any) -> bool:
    if len(index) != len(reference) or index.equals(reference):
        return False
    expected, actual = _codes(index, reference)
    if np.array_equal(actual, expected):
        return False
    return np.array_equal(np.sort(actual), np.sort(expected))
