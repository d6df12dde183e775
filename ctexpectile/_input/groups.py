"""The columns that ``by`` names become each group's label and rows."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctexpectile._input.categories import warn_of_lookalikes
from ctexpectile._input.columns import missing_among
from ctexpectile._input.table import (
    RawColumn,
    as_column,
    check_length,
    filled,
    find_column,
    raw_columns,
    read_weights,
)
from ctexpectile._input.training import (
    Metadata,
    Table,
    cluster_codes,
    column_names,
    table_of,
)
from ctexpectile._typing import Array


def group_rows(keys: list[RawColumn], n_rows: int) -> dict[Any, Array]:
    """Return each group's rows under its label, sorted as declared or by value.

    A label is a tuple if there are several keys, and ``None`` if there is none.
    """
    if not keys:
        return {None: np.arange(n_rows)}
    columns = [key.labels() for key in keys]
    codes = np.array([column.values for column in columns])
    order = np.lexsort(codes[::-1])
    starts = np.flatnonzero(np.diff(codes[:, order], prepend=-1).any(axis=0))
    labels = [column.categories or () for column in columns]
    rows_by_label = {
        tuple(each[code] for each, code in zip(labels, first, strict=True)): rows
        for first, rows in zip(
            codes[:, order[starts]].T.tolist(), np.split(order, starts[1:]), strict=True
        )
    }
    return {
        label if len(keys) > 1 else label[0]: x for label, x in rows_by_label.items()
    }


@dataclass(frozen=True)
class GroupedRows:
    """The training data, from which each group's table is cut."""

    names: list[str] | None  # of all X's columns
    n_columns: int
    keys: list[int]  # the positions of the columns that `by` names
    rows: dict[Any, Array]
    weightless: list[Any]  # the groups that are left out as no row has any weight
    clusters_span_groups: bool
    whole: Table | None  # None if some group's rows cannot be read
    unread: tuple[list[RawColumn], Any, Metadata, Any] | None

    @property
    def names_left(self) -> list[str] | None:
        return _without(self.names, self.keys)

    def table(self, label: Any) -> Table:
        rows = self.rows[label]
        if self.whole is not None:
            return self.whole.take(rows)
        assert self.unread is not None
        raw, y, metadata, categorical_features = self.unread
        return table_of(
            [RawColumn(each.label, each.values[rows]) for each in raw],
            self.names_left,
            y[rows],
            Metadata(*(None if each is None else each[rows] for each in metadata)),
            categorical_features,
        )


def _without(items: list[Any] | None, positions: list[int]) -> Any:
    return items and [each for j, each in enumerate(items) if j not in positions]


def read_groups(
    X: Any,
    y: Any,
    metadata: Metadata,
    by: Any,
    categorical_features: Any,
    lenient: bool,
) -> GroupedRows:
    """Read the data once. If that fails, ``lenient`` leaves it to each group."""
    raw = raw_columns(X)
    names = column_names(X)
    if by is None or isinstance(by, str) or not isinstance(by, Collection):
        by = [] if by is None else [by]
    keys = list(dict.fromkeys(find_column(each, names, len(raw), "by") for each in by))
    if len(keys) == len(raw):
        raise ValueError(
            "by takes every column of X, which leaves none to bend. Add x to X."
        )
    listed = (
        categorical_features if isinstance(categorical_features, list | tuple) else []
    )
    for name in {names[j] for j in keys} & set(map(str, listed)) if names else ():
        raise ValueError(
            f"by takes {name!r} out of X before the estimator sees it. Remove it from "
            "the estimator's categorical_features."
        )
    n_rows = len(raw[0].values)
    rest = _without(raw, keys)
    given = None
    with suppress(ValueError):  # Bad weights are refused below, or left to each group.
        given = read_weights(metadata.sample_weight, n_rows)
    rows = group_rows([_labelled(raw[j], given) for j in keys], n_rows)
    for position, j in enumerate(keys):
        labels = [label[position] if len(keys) > 1 else label for label in rows]
        warn_of_lookalikes(raw[j].label, tuple(dict.fromkeys(labels)))
    whole = None
    unread = None
    try:
        whole = table_of(rest, _without(names, keys), y, metadata, categorical_features)
        weights, clusters = whole.weights, whole.clusters
    except ValueError as error:
        if not lenient and keys and "has missing values" in str(error):
            hint = "To leave out the groups that have any, use on_error='skip'."
            raise ValueError(f"{error} {hint}") from error
        if not lenient or y is None:
            raise
        weights = None
        clusters = metadata.clusters
        clusters = None if clusters is None else cluster_codes(clusters, n_rows)
        columns = Metadata(
            _column(metadata.sample_weight, "sample_weight", n_rows),
            clusters,
            _column(metadata.time, "time", n_rows),
        )
        unread = (rest, _column(y, "y", n_rows), columns, categorical_features)
    weightless = []
    if weights is not None and not weights.all():
        rows = {label: each[weights[each] > 0] for label, each in rows.items()}
        weightless = [label for label, each in rows.items() if not each.size]
        rows = {label: each for label, each in rows.items() if each.size}
    spans = clusters is not None and _spans_groups(clusters, list(rows.values()))
    return GroupedRows(names, len(raw), keys, rows, weightless, spans, whole, unread)


def _labelled(column: RawColumn, weights: Array | None) -> RawColumn:
    """Return a column of ``by``, in which a row without weight needs no label."""
    if weights is None:
        return column
    is_kept = (weights > 0) | ~missing_among(column.values)
    stand_ins = np.where(weights > 0, 2.0, is_kept)  # A row with weight stands in.
    return column._replace(values=filled(column.values, stand_ins))


def _column(values: Any, name: str, n_rows: int) -> Any:
    """Return an argument in a form from which rows can be taken."""
    if values is None:
        return None
    column = np.full(n_rows, values) if np.isscalar(values) else as_column(values, name)
    check_length(name, len(column), n_rows)
    return column


def _spans_groups(clusters: Array, rows: list[Array]) -> bool:
    by_group = np.concatenate([np.unique(clusters[each]) for each in rows])
    return np.unique(by_group).size < by_group.size
