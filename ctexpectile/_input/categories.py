"""Treatment coding: a dummy for each of a column's categories but the first."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any
from unicodedata import normalize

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
    unused: tuple[Any, ...] = ()  # those that the dtype declared, but that had no rows

    @property
    def commonest(self) -> Any:
        return self.labels[int(self.counts.argmax())]

    def names(self, column_name: str) -> list[str]:
        return [f"{column_name}[{each}]" for each in self.labels[1:]]

    def dummies(self, column: Column) -> Array:
        """Return the coding of any rows, with one dummy to a row.

        An unused category takes each dummy's mean, and so the rows' average effect.
        """
        codes = self.codes(column)
        dummies = np.asarray(codes == np.arange(1, len(self.labels))[:, None], float)
        if (is_unused := codes < 0).any():
            dummies[:, is_unused] = self.counts[1:, None] / self.counts.sum()
            message = (
                f"{column.label} has {listed(_labels_at(column, is_unused))}, which "
                "had no rows in fit. Those rows are predicted at the training rows' "
                "average effect, and any band is for that average."
            )
            warn([Note("unused-category", message)], UserWarning)
        return dummies

    def codes(self, column: Column) -> Array:
        """Return the index of each row's category among ``labels``, or -1 if unused."""
        assert column.categories is not None
        ranks = dict.fromkeys(self.unused, -1)
        ranks |= {each: rank for rank, each in enumerate(self.labels)}
        codes = np.array([ranks.get(x, -2) for x in column.categories])[column.values]
        if codes.min() < -1:
            raise ValueError(
                f"{self._unseen(column.label, _labels_at(column, codes < -1))} Leave "
                "those rows out, or merge rare categories before fitting. To predict "
                "them at the average effect, declare every category in the column's "
                "dtype before the rows are split, as with `column.astype('category')` "
                "(pandas)."
            )
        return np.asarray(codes)

    def dummies_at(self, category: Any, label: str) -> Array:
        """Return the coding of one category."""
        if plain(category) not in self.labels:
            raise ValueError(f"{self._unseen(label, [category])} Choose one of those.")
        return np.eye(len(self.labels))[self.labels.index(plain(category)), 1:]

    def _unseen(self, label: str, labels: list[Any]) -> str:
        return (
            f"{label} has {listed(labels)}, which fit did not see, so the model has no "
            f"effect for it. The categories in fit were {listed(self.labels)}."
        )


def _labels_at(column: Column, rows: Array) -> list[Any]:
    assert column.categories is not None
    return [column.categories[k] for k in np.unique(column.values[rows])]


def learn_category(column: Column, weights: Array | None) -> Category:
    """Return the categories that these rows of a column use."""
    assert column.categories is not None
    counts = np.bincount(column.values, weights)
    used = counts.nonzero()[0]
    if used.size > MOST_CATEGORIES:
        raise ValueError(
            f"{column.label} has {used.size:,} categories, but the limit is "
            f"{MOST_CATEGORIES}. Merge rare ones. If it names subjects, pass it "
            "as clusters, or as by in GroupedBentLineRegressor."
        )
    labels = tuple(column.categories[k] for k in used)
    warn_of_lookalikes(column.label, labels)
    unused = tuple(each for each in column.categories if each not in labels)
    return Category(labels, counts[used], unused if column.is_declared else ())


def warn_of_lookalikes(label: str, labels: tuple[Any, ...]) -> None:
    spellings = defaultdict(list)
    for each in labels:
        spellings[normalize("NFKC", str(each)).strip().casefold()].append(each)
    alike = [each for same in spellings.values() if len(same) > 1 for each in same]
    if alike:
        message = (
            f"{label} has categories that differ only in case or outer spaces, or in "
            f"how Unicode encodes them: {listed(alike)}. They are kept apart. If they "
            "mean the same, spell them alike, for instance with "
            "`column.astype(str).str.normalize('NFKC').str.strip().str.lower()`."
        )
        warn([Note("lookalikes", message)], UserWarning)


def listed(labels: Any) -> str:
    """Name some labels for a message."""
    shown = ", ".join(f"{label!r:.60}" for label in labels[:_MOST_NAMED])
    n_more = len(labels) - _MOST_NAMED
    return f"{shown} and {n_more:,} more" if n_more > 0 else shown
