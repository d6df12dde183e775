"""The error model of a series in words, and the warnings about autocorrelation."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.autocorrelation import Autocorrelation
from ctexpectile._inference.dependence.autoregression import Autoregression, step_of
from ctexpectile._inference.dependence.serial import Innovations, Serial
from ctexpectile._inference.sandwich import score_variances
from ctexpectile._result import Result, once

# A shorter series is warned of. Even at this length, docs/validation.md finds intervals
# and p-values only a guide.
_FEWEST_ROWS = 40
# A random walk's fitted coefficients seldom sum to less than 1 - 20 / n. A larger value
# catches more walks, and more stationary series with them.
_WALK_SHORTFALL = 20
# The floor on that limit, for short series. A lower one trades the same.
_LEAST_WALK = 0.9
# The limit where y never falls, as in a running total. A lower one would also warn of a
# steep trend with little noise.
_LEAST_IN_TOTAL = 0.3
# A gap of more steps than this ends a burst of times. Fewer would count ordinary holes.
_PAUSE = 20
# Such gaps that make a series one of bursts. Fewer would warn of a single outage.
_FEWEST_PAUSES = 3


def _models(result: Result) -> list[Autoregression]:
    if result.rows().time is None:
        return []
    scores = [each.scores for each in score_variances(result)]
    return [each.model for each in scores if isinstance(each, Innovations)]


@once
def error_model(result: Result) -> tuple[str, ...]:
    """Return a sentence on each level's autoregression; none without ``time``."""
    sentences = []
    for level, model in enumerate(_models(result)):
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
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
    series = Serial(result.rows(), time)
    model = max(_models(result), key=lambda each: each.coefficients.sum())
    steps_per_row = 1 if model.skips_holes else series.steps[-1] / (time.size - 1)
    persistence = max(model.coefficients.sum(), 0.0) ** steps_per_row
    changes = np.diff(result.rows().y[series.order])
    is_total = persistence > _LEAST_IN_TOTAL and changes.min() >= 0
    if is_total or persistence > max(_LEAST_WALK, 1 - _WALK_SHORTFALL / time.size):
        sign = (
            "y never falls" if is_total else f"each keeps {persistence:.0%} of the last"
        )
        yield (
            f"The errors look like a random walk: {sign}. Such a series wanders into "
            "bends by itself, so intervals and p-values are unreliable. If y is a "
            "running total, such as a cumulative count, model its differences instead. "
            "Otherwise, check that the curve's shape fits."
        )
    if time.size < _FEWEST_ROWS:
        yield (
            f"The series has only {time.size} rows. With fewer than {_FEWEST_ROWS}, "
            "its autocorrelation is barely known, so intervals and p-values are rough. "
            "Treat them as a guide."
        )
    ascending = time[series.order]
    pauses = np.diff(ascending)
    pauses = pauses[pauses > _PAUSE * step_of(ascending)]
    if pauses.size >= _FEWEST_PAUSES and pauses.sum() > np.ptp(time) / 2:
        yield (
            f"The times come in {pauses.size + 1:,} bursts, and the autoregression may "
            "miss what the rows of a burst have in common. Pass each row's burst as "
            "clusters instead of time, or average the rows of each burst."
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
