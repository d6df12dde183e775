"""Treatment coding: a dummy for each of a column's categories but the first."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctexpectile._input.columns import Column
from ctexpectile._input.labels import plain
from ctexpectile._input.parameters import MOST_CATEGORIES
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn

# Labels that a message lists. More make it longer to read.
_MOST_NAMED = 10


@dataclass(frozen=True)
class Category:
    """The labels of a column's categories in the training rows, the baseline first."""

    labels: tuple[Any, ...]
    counts: Array  # the weight of each

    @property
    def commonest(self) -> Any:
        return self.labels[int(self.counts.argmax())]

    def names(self, column_name: str) -> list[str]:
        return [f"{column_name}[{each}]" for each in self.labels[1:]]

    def dummies(self, column: Column) -> Array:
        """Return the coding of any rows, with one dummy to a row."""
        ranks = np.arange(1, len(self.labels))
        return np.asarray(self.codes(column) == ranks[:, None], dtype=float)

    def codes(self, column: Column) -> Array:
        """Return the index of each row's category among ``labels``."""
        assert column.categories is not None
        ranks = {each: rank for rank, each in enumerate(self.labels)}
        known = np.array([ranks.get(each, -1) for each in column.categories])
        codes = known[column.values]
        if codes.min() < 0:
            unseen = [column.categories[k] for k in np.unique(column.values[codes < 0])]
            raise self._unseen(column.label, unseen)
        return np.asarray(codes)

    def dummies_at(self, category: Any, label: str) -> Array:
        """Return the coding of one category."""
        if plain(category) not in self.labels:
            raise self._unseen(label, [category])
        return np.eye(len(self.labels))[self.labels.index(plain(category)), 1:]

    def _unseen(self, label: str, labels: list[Any]) -> ValueError:
        return ValueError(
            f"{label} has {listed(labels)}, which fit did not see, so the model has no "
            f"effect for it. The levels in fit were {listed(self.labels)}. Leave those "
            "rows out, or merge rare levels before fitting."
        )


def learn_category(column: Column, weights: Array | None) -> Category:
    """Return the categories that these rows of a column use."""
    assert column.categories is not None
    counts = np.bincount(column.values, weights)
    used = counts.nonzero()[0]
    if used.size > MOST_CATEGORIES:
        raise ValueError(
            f"{column.label} has {used.size:,} levels, but the limit is "
            f"{MOST_CATEGORIES}. Merge rare levels. If it names subjects, pass it "
            "as clusters, or as by in GroupedBentLineRegressor."
        )
    labels = tuple(column.categories[k] for k in used)
    warn_of_lookalikes(column.label, labels)
    return Category(labels, counts[used])


def warn_of_lookalikes(label: str, labels: tuple[Any, ...]) -> None:
    spellings = defaultdict(list)
    for each in labels:
        spellings[str(each).strip().casefold()].append(each)
    alike = [each for same in spellings.values() if len(same) > 1 for each in same]
    if alike:
        message = (
            f"{label} has levels that differ only in case or outer spaces: "
            f"{listed(alike)}. They are kept apart. If they mean the same, spell them "
            "alike, for instance with .astype(str).str.strip().str.lower()."
        )
        warn([Note("lookalikes", message)], UserWarning)


def listed(labels: Any) -> str:
    """Name some labels for a message."""
    shown = ", ".join(f"{label!r:.60}" for label in labels[:_MOST_NAMED])
    n_more = len(labels) - _MOST_NAMED
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown
