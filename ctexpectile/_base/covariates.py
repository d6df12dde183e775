"""The reference values of the covariates, for pictures and ``inverse_predict``."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._input.features import Features
from ctexpectile._input.labels import plain
from ctexpectile._input.table import find_column
from ctexpectile._model.matrix import Matrix
from ctexpectile._result import Result
from ctexpectile._solver.linalg import Span
from ctexpectile._typing import Array
from ctexpectile._warn import Note

# With more covariates, a caption names only those that the user set, to fit on a line.
_MOST_NAMED_COVARIATES = 2
# Rows that are checked for covariates built from x. More are surer, and slower.
_MOST_ROWS = 2000
# With more, that check is skipped: it regresses each covariate on all the others.
_MOST_COVARIATES = 60
_EACH_OWN = "each group's commonest"  # where the groups share no category level


class Covariates(NamedTuple):
    """What is known of one model's covariates."""

    features: Features
    means: dict[int, float]  # of the training rows, for each column that is not aliased
    z: Matrix  # at the points that are drawn


def read_at(features: Features, at: Any, columns: list[int]) -> dict[int, Any]:
    """Return the values that ``at`` states, by column. It may name only these."""
    if at is None:
        return {}
    if not hasattr(at, "items"):
        raise ValueError(
            "at must be a dictionary from the covariates' names or positions to their "
            f"values, such as {{'age': 40}}, got {at!r}."
        )
    names = features.names
    stated = {}
    for key, value in at.items():
        j = find_column(key, names, len(names), "a key of at")
        if j not in columns:
            raise ValueError(f"at holds {key!r}, which is x. Give only covariates.")
        if np.size(value) != 1 and j not in features.categories:
            raise ValueError(
                f"at[{key!r}] must be one value, got {value!r}. For several, make one "
                "call with each."
            )
        if j in features.categories:
            stated[j] = plain(value)
        else:
            stated[j] = features.axes[j].positions(value, f"at[{key!r}]").item()
    return stated


def reference_covariates(
    models: list[Covariates], stated: dict[int, Any], columns: list[int]
) -> tuple[list[Array], str]:
    """Hold these columns at values that are common to all the models.

    Return each model's covariates, and a caption.
    """
    features = models[0].features
    names = features.names
    usual = {j: _usual(models, j) for j in columns if j not in stated}
    values = stated | {j: value for j, value in usual.items() if value is not None}
    named = list(values if len(values) <= _MOST_NAMED_COVARIATES else stated)
    parts = []
    for j in named:
        if j in features.categories:
            parts.append(f"{names[j]} = {values[j]}")
        elif features.axes[j].dates or j in stated:
            parts.append(f"{names[j]} = {features.axes[j].show(values[j])}")
        else:
            parts.append(f"{names[j]} = {values[j]:.4g}")
    if len(named) < len(values):
        parts.append(f"the {'others' if named else 'covariates'}' typical values")
    caption = f"At {', '.join(parts)}" if parts else ""
    return [_coded(each.features, values) for each in models], caption


def about_terms_in_x(result: Result, stated: set[int]) -> Iterator[Note]:
    """Yield a message if a covariate that is held at its mean is built from x."""
    features = result.features
    if result.sample is None or not 0 < len(features.sources) <= _MOST_COVARIATES:
        return
    points = result.training_points()
    rows = slice(None, None, points.x.size // _MOST_ROWS + 1)
    x, z = points.x[rows], np.asarray(points.z[:, rows])
    built = [
        features.names[j]
        for k, j in enumerate(features.sources)
        if j not in stated | set(features.categories)
        and _is_built_from(x, z[k], np.delete(z, k, 0))
    ]
    if built:
        yield Note(
            "built-from-x",
            f"The covariate {built[0]!r} is built from {features.x_name}, so holding "
            "it at its mean gives a curve that no row follows. To let the curve "
            "differ between groups, use GroupedBentLineRegressor in place of an "
            "interaction. Or give the value that you mean with at=.",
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


def _two_values(models: list[Covariates], j: int) -> Array | None:
    """Return a column's values, if there are only two, as in an indicator."""
    found: set[float] = set()
    for features, _, z in models:
        k = features.sources.index(j)
        values = np.asarray(z[k : k + 1])[0]
        if values.size:
            ends = np.array([values.min(), values.max()])
            if not np.isin(values, ends).all():
                return None
            # Centring has rounded them.
            found.update(ends.round(9 - int(np.log10(abs(ends).max() or 1.0))) + 0.0)
    return np.array(sorted(found)) if len(found) == 2 else None


def _usual(models: list[Covariates], j: int) -> Any:
    """Return a column's mean, or the commonest value of a category or an indicator.

    An aliased column has ``None``.
    """
    if j not in models[0].features.categories:
        known = [each.means[j] for each in models if j in each.means]
        if not known:
            return None
        mean, values = float(np.mean(known)), _two_values(models, j)
        return mean if values is None else float(values[abs(values - mean).argmin()])
    counts: Counter[Any] = Counter()
    categories = [each.features.categories[j] for each in models]
    for category in categories:
        counts.update(dict(zip(category.labels, category.counts, strict=True)))
    for category_level, _ in counts.most_common():
        if all(category_level in category.labels for category in categories):
            return category_level
    return _EACH_OWN


def _coded(features: Features, values: dict[int, Any]) -> Array:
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
