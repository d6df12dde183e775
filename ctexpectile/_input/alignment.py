"""Rows are matched by position, so a pandas index that says otherwise is warned of."""

from typing import Any

import numpy as np

from ctexpectile._warn import warn


def warn_if_reordered(**arguments: Any) -> None:
    """Warn of each argument whose index is a reordering of the first index given.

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
        warn([message], UserWarning)


def _is_reordering(index: Any, reference: Any) -> bool:
    if len(index) != len(reference) or index.equals(reference):
        return False
    # Codes can be sorted and compared even where labels are missing or of mixed types.
    expected, found = reference.append(index).factorize()[0].reshape(2, -1)
    if np.array_equal(found, expected):
        return False
    return np.array_equal(np.sort(found), np.sort(expected))
