"""The values at which a picture holds the covariates."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctexpectile._input.labels import plain
from ctexpectile._input.table import find_column
from ctexpectile._result import Result
from ctexpectile._typing import Array

_MOST_NAMED_COVARIATES = 6
_EACH_OWN = "each group's commonest"  # where no level is in every group


def held_covariates(
    results: list[Result], at: Mapping[int | str, Any]
) -> tuple[list[Array], str]:
    """Return each result's covariates at values common to all, and a caption."""
    features = results[0].features
    names = features.names
    stated = {}
    for key, value in at.items():
        j = find_column(key, names, len(names), "a key of at")
        if j == features.position:
            raise ValueError(f"at holds {key!r}, which is x. Give only covariates.")
        if j in features.categories:
            stated[j] = plain(value)
        else:
            stated[j] = features.axes[j].positions(value, f"at[{key!r}]").item()
    usual = {j: _usual(results, j) for j in features.others if j not in stated}
    values = stated | {j: value for j, value in usual.items() if value is not None}
    named = list(values)[: max(_MOST_NAMED_COVARIATES, len(stated))]
    parts = []
    for j in named:
        if j in features.categories:
            parts.append(f"{names[j]} = {values[j]}")
        elif features.axes[j].dates or j in stated:
            parts.append(f"{names[j]} = {features.axes[j].show(values[j])}")
        else:
            parts.append(f"{names[j]} = {values[j]:.4g}")
    if len(named) < len(values):
        commonest = " or commonest levels" if features.categories else ""
        parts.append(f"the other covariates' means{commonest}")
    caption = f"Curves and points at {', '.join(parts)}" if parts else ""
    return [_coded(result, values) for result in results], caption


def _usual(results: list[Result], j: int) -> Any:
    """Return a column's mean, or its commonest level; ``None`` if it is aliased."""
    if j not in results[0].features.categories:
        means = [result.covariate_means() for result in results]
        known = [each[j] for each in means if j in each]
        return float(np.mean(known)) if known else None
    counts: Counter[Any] = Counter()
    categories = [result.features.categories[j] for result in results]
    for category in categories:
        counts.update(dict(zip(category.levels, category.counts, strict=True)))
    for level, _ in counts.most_common():
        if all(level in category.levels for category in categories):
            return level
    return _EACH_OWN


def _coded(result: Result, values: dict[int, Any]) -> Array:
    features = result.features
    coded: list[float] = []
    for j in features.others:
        if j in features.categories:
            label = f"at[{features.names[j]!r}]"
            category = features.categories[j]
            level = category.commonest if values[j] is _EACH_OWN else values[j]
            coded.extend(category.dummies_at(level, label))
        else:
            coded.append(values.get(j, 0.0))
    return np.array(coded)
