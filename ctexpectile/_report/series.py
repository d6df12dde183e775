"""Checks of a series' errors, and of rows that were given as independent."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.series import autocorrelation
from ctexpectile._inference.series.autocorrelation import Autocorrelation
from ctexpectile._inference.series.autoregression import step_of
from ctexpectile._inference.series.serial import Serial, SeriesScores
from ctexpectile._inference.testing.shape_check import refutations
from ctexpectile._report.error_model import series_scores
from ctexpectile._result import Result, once
from ctexpectile._typing import Array
from ctexpectile._warn import Note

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


def _persistence(scores: SeriesScores, steps: Array) -> float:
    """Return the posterior median of the share of an error that the next row keeps."""
    posterior = scores.posterior
    if posterior is None:
        return 0.0
    # A season has a large sum of coefficients too, but not so large a first partial.
    sums = np.array(
        [
            min(each.coefficients.sum(), each.partials[0]) * share
            for each, share in (
                (x.autoregression, x.share) if x.fitted is None else (x.fitted, 1.0)
                for x in posterior.models
            )
        ]
    )
    order = sums.argsort()
    median = sums[order[posterior.weights[order].cumsum().searchsorted(0.5)]]
    steps_per_row = 1 if posterior.skips_holes else steps[-1] / (steps.size - 1)
    return float(max(median, 0.0) ** steps_per_row)


def random_walk(result: Result) -> Iterator[str]:
    """Yield a message if a declared series wanders as a random walk does."""
    time = result.rows().time
    if time is None:
        return
    series = Serial(result.rows(), time)
    persistence = max(
        _persistence(each, series.steps) for each in series_scores(result)
    )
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


def short_series(result: Result) -> Iterator[str]:
    time = result.rows().time
    if time is not None and time.size < _FEWEST_ROWS:
        yield (
            f"The series has only {time.size} rows. With fewer than {_FEWEST_ROWS}, "
            "its autocorrelation is barely known, so intervals and p-values are rough. "
            "Treat them as a guide."
        )


def bursts(result: Result) -> Iterator[str]:
    """Yield a message if a series' times come in clumps, with long pauses between."""
    if (time := result.rows().time) is None:
        return
    ascending = np.sort(time)
    pauses = np.diff(ascending)
    pauses = pauses[pauses > _PAUSE * step_of(ascending)]
    if pauses.size >= _FEWEST_PAUSES and pauses.sum() > np.ptp(time) / 2:
        yield (
            f"The times come in {pauses.size + 1:,} bursts, and the autoregression may "
            "miss what the rows of a burst have in common. Pass each row's burst as "
            "clusters instead of time, or average the rows of each burst."
        )


def _is_a_time(result: Result) -> bool:
    """Say whether x could be a series' time: dates, or distinct and mostly regular."""
    gaps = np.diff(result.rows().x)
    if result.features.axis.dates:
        return True
    step = np.median(gaps)
    return bool(gaps.min() > 0 and np.mean(abs(gaps - step) < 0.1 * step) > 0.5)


@once
def _residual_pattern(result: Result) -> Note | None:
    """Return a note on correlated residuals, unless a wrong shape accounts for them."""
    correlation = autocorrelation.of_regression(result)
    if correlation is not None and refutations(result):
        correlation = autocorrelation.of_regression(refutations(result)[0].free)
    return correlation and about_autocorrelation(correlation, result)


def misfit(result: Result) -> Iterator[str]:
    if (note := _residual_pattern(result)) and note.code == "misfit":
        yield note.text


def undeclared_series(result: Result) -> Iterator[str]:
    if (note := _residual_pattern(result)) and note.code == "autocorrelation":
        yield note.text


def too_few_allowed(result: Result) -> Iterator[str]:
    """Yield a message if BIC chose all that it may, and the curve still misfits."""
    count = result.layout.n_thresholds
    if result.bic is None or not 0 < count == result.bic.size - 1:
        return
    correlation = autocorrelation.of_regression(result)
    if correlation is not None and correlation.along_x:
        of_series = (
            " If the rows are a series, declare that first: it has the same look."
        )
        yield (
            f"BIC was still improving at max_thresholds={count}, and the residuals "
            f"still follow a pattern in {result.features.x_name}. So there may be more "
            f"{result.layout.shape.noun}s. Raise max_thresholds."
            + of_series
            * _is_a_time(result)
        )


def about_autocorrelation(found: Autocorrelation, fit: Result) -> Note:
    """Say what it may mean that rows which were given as independent are not."""
    x_name = fit.features.x_name
    is_plain = fit.settings.taus == (0.5,) and fit.rows().weights is None
    kind = "neighbours" if is_plain else "neighbours' scores"
    if found.along_x and not np.diff(fit.rows().x).all():
        kind = (
            f"the mean {'residuals' if is_plain else 'scores'} at neighbouring values"
        )
    order = x_name if found.along_x else "the rows"
    sign = f"in the order of {order} ({found.correlation:.2f} between {kind})"
    remedy = "pass time= to fit"
    if fit.settings.kind == "quantile":
        remedy = "pass stretches of time to fit as clusters"
    if not fit.layout.shape.is_sharp:
        return Note(
            "autocorrelation",
            f"The residuals are correlated {sign}, so the intervals are unreliable. "
            "Either the cable's shape misfits, or the rows are a series. Look at "
            "ResidualDisplay. For a series, pass stretches of time to fit as clusters.",
        )
    is_continuous = fit.settings.kind == "expectile" and not fit.layout.shape.jumps
    other_models = ""
    if found.along_x and is_continuous and fit.n_levels == 1 and not fit.is_term:
        other_models = " If the curve jumps, use jumps=True."
        if fit.layout.n_thresholds == 1 and fit.settings.loss.is_squared:
            other_models = (
                f" If the bend is gradual, use BentCableRegressor.{other_models}"
            )
    if found.along_x and not _is_a_time(fit):
        picture = "BentLineDisplay" if fit.is_term else "ResidualDisplay"
        of_series = f" If {x_name} is a time, {remedy}." * bool(
            np.diff(fit.rows().x).all()
        )
        return Note(
            "misfit",
            "The curve's shape seems to misfit, as the residuals are correlated "
            f"{sign}. Look at {picture}, and try more thresholds or a transform "
            f"of {x_name} or y.{other_models}{of_series}",
        )
    message = (
        f"The residuals are autocorrelated {sign}. Either the rows are a series, or "
        f"the curve's shape misfits. For a series, {remedy}: without it, "
        f"intervals are too short and bends are found that are not there.{other_models}"
    )
    if not found.along_x:
        message += " If the rows come in groups, pass clusters= instead."
    if found.correlation > _LEAST_WALK:
        message += " If y is a running total, model its differences."
    return Note("autocorrelation", message)
