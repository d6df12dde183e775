"""The reference values of the covariates, at which a picture draws the curves."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ctexpectile._input.labels import plain
from ctexpectile._input.table import find_column
from ctexpectile._result import Result
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array
from ctexpectile._warn import warn

# With more covariates, a caption names only those that the user set, to fit on a line.
_MOST_NAMED_COVARIATES = 2
# Rows that are checked for covariates built from x. More are surer, and slower.
_MOST_ROWS = 2000
# With more, that check is skipped: it regresses each covariate on all the others.
_MOST_COVARIATES = 60
_EACH_OWN = "each group's commonest"  # where the groups share no category level


def reference_covariates(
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
    named = list(values if len(values) <= _MOST_NAMED_COVARIATES else stated)
    warn(_about_terms_in_x(results[0], set(stated)))
    parts = []
    for j in named:
        if j in features.categories:
            parts.append(f"{names[j]} = {values[j]}")
        elif features.axes[j].dates or j in stated:
            parts.append(f"{names[j]} = {features.axes[j].show(values[j])}")
        else:
            parts.append(f"{names[j]} = {values[j]:.4g}")
    if len(named) < len(values):
        kind = "typical values" if features.categories else "means"
        parts.append(f"the {'others' if named else 'covariates'}' {kind}")
    caption = f"At {', '.join(parts)}" if parts else ""
    return [_coded(result, values) for result in results], caption


def _about_terms_in_x(result: Result, stated: set[int]) -> Iterator[str]:
    """Yield a message if a covariate that is drawn at its mean is built from x."""
    features = result.features
    if result.sample is None or not 0 < len(features.sources) <= _MOST_COVARIATES:
        return
    points = result.training_points("")
    rows = slice(None, None, points.x.size // _MOST_ROWS + 1)
    x, z = points.x[rows], np.asarray(points.z[:, rows])
    built = [
        features.names[j]
        for k, j in enumerate(features.sources)
        if j not in stated | set(features.categories)
        and _is_built_from(x, z[k], np.delete(z, k, 0))
    ]
    if built:
        yield (
            f"The covariate {built[0]!r} is built from {features.x_name}, so holding "
            "it at its mean draws a curve that no row follows. To let the curve "
            "differ between groups, use GroupedBentLineRegressor in place of an "
            "interaction. Or give the value that you mean with at=."
        )


def _is_built_from(x: Array, covariate: Array, others: Array) -> bool:
    """Say whether it is a smooth function of x, or a line in x times something else."""
    n_values = np.unique(x).size
    if np.unique(covariate).size < 3 or n_values < 4:
        return False
    scaled = (x - x.mean()) / np.ptp(x)
    ranks = x.searchsorted(x) / x.size - 0.5
    degree = min(4, n_values // 4)
    smooth = [each**power for each in (scaled, ranks) for power in range(degree + 1)]
    factors = [*others, 1.0 * (covariate != 0)]
    for variables in (smooth, [scaled**0, scaled, *factors, *(scaled * factors)]):
        if 2 * len(variables) < x.size:
            left = Span(np.array(variables), None).project_out(covariate)
            if left.var() < 1e-3 * covariate.var():
                return True
    return False


def _usual(results: list[Result], j: int) -> Any:
    """Return a column's mean or commonest category level; ``None`` if aliased."""
    if j not in results[0].features.categories:
        means = [result.covariate_means() for result in results]
        known = [each[j] for each in means if j in each]
        return float(np.mean(known)) if known else None
    counts: Counter[Any] = Counter()
    categories = [result.features.categories[j] for result in results]
    for category in categories:
        counts.update(dict(zip(category.levels, category.counts, strict=True)))
    for category_level, _ in counts.most_common():
        if all(category_level in category.levels for category in categories):
            return category_level
    return _EACH_OWN


def _coded(result: Result, values: dict[int, Any]) -> Array:
    features = result.features
    coded: list[float] = []
    for j in features.others:
        if j in features.categories:
            label = f"at[{features.names[j]!r}]"
            category = features.categories[j]
            category_level = category.commonest if values[j] is _EACH_OWN else values[j]
            coded.extend(category.dummies_at(category_level, label))
        else:
            coded.append(values.get(j, 0.0))
    return np.array(coded)
