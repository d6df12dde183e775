"""The error model of a series in words, and the warnings about autocorrelation."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.autocorrelation import Autocorrelation
from ctexpectile._inference.dependence.autoregression import Autoregression
from ctexpectile._inference.dependence.serial import Innovations
from ctexpectile._inference.sandwich import spreads
from ctexpectile._result import Result, once

_FEWEST_ROWS = 40
# A random walk's fitted coefficients seldom sum to less than 1 - 20 / n.
_WALK_SHORTFALL = 20
_LEAST_WALK = 0.9
# The ratio of the gaps' upper quartile to their lower is 5 for times drawn at random.
_BURSTS = 20


def _models(result: Result) -> list[Autoregression]:
    if result.rows().time is None:
        return []
    scores = [spread.scores for spread in spreads(result)]
    return [each.model for each in scores if isinstance(each, Innovations)]


@once
def error_model(result: Result) -> tuple[str, ...]:
    """Return a sentence on each level's autoregression; none without ``time``."""
    sentences = []
    for tau, model in zip(result.settings.taus, _models(result), strict=False):
        where = f" at tau={tau:g}" if result.n_levels > 1 else ""
        numbers = ", ".join(
            f"{round(each, 2) + 0.0:.2f}" for each in model.coefficients
        )
        noun = "coefficient" if model.partials.size == 1 else "coefficients"
        holes = (
            " It steps from row to row, ignoring holes." if model.skips_holes else ""
        )
        sentences.append(
            f"Errors{where}: AR({model.partials.size}), with {noun} {numbers}.{holes}"
        )
    return tuple(sentences)


def about_series(result: Result) -> Iterator[str]:
    """Yield why the autoregression may not do justice to a declared series."""
    time = result.rows().time
    if time is None:
        return
    persistence = max(model.coefficients.sum() for model in _models(result))
    if persistence > max(_LEAST_WALK, 1 - _WALK_SHORTFALL / time.size):
        yield (
            "The errors look like a random walk: their autoregressive coefficients sum "
            f"to {persistence:.2f}. Such a series wanders into bends by itself, so "
            "intervals and p-values are unreliable. If y is a running total, such as "
            "a cumulative count, model its differences instead. Otherwise, check that "
            "the curve's shape fits."
        )
    if time.size < _FEWEST_ROWS:
        yield (
            f"The series has only {time.size} rows. With fewer than {_FEWEST_ROWS}, "
            "its autocorrelation is barely known, so intervals and p-values are rough. "
            "Treat them as a guide."
        )
    short, long = np.quantile(np.diff(np.sort(time)), [0.25, 0.75])
    if long > _BURSTS * short:
        yield (
            "The times come in bursts, and the autoregression may miss the correlation "
            "between one burst and the next. Average the rows of each burst."
        )


def about_autocorrelation(found: Autocorrelation | None, x_name: str) -> Iterator[str]:
    """Yield a message if rows that were given as independent clearly are not."""
    if found is None:
        return
    order = x_name if found.along_x else "the rows"
    message = (
        f"The residuals are autocorrelated in the order of {order} "
        f"({found.correlation:.2f} between neighbours). Either the rows are a series, "
        "or the curve's shape misfits. For a series, pass time= to fit: without it, "
        "intervals are too short and bends are found that are not there."
    )
    if not found.along_x:
        message += " If the rows come in groups, pass clusters= instead."
    if found.correlation > _LEAST_WALK:
        message += " If y is a running total, model its differences."
    yield message
