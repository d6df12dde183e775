"""The error model of a series in words, and the warnings about autocorrelation."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.covariance.sandwich import score_variances
from ctexpectile._inference.series.autocorrelation import Autocorrelation
from ctexpectile._inference.series.autoregression import Autoregression, step_of
from ctexpectile._inference.series.averaging import Model, Posterior
from ctexpectile._inference.series.serial import Serial, SeriesScores
from ctexpectile._result import Result, once
from ctexpectile._typing import Array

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
# A model is called autocorrelated if it multiplies a trend's variance by more than
# this, or divides it. A smaller factor would name what changes no interval much.
_NOTABLE_GAIN = 1.25
# The weight that such models need for the summary to describe one. With less, the noise
# of independent rows would often be described.
_CLEAR_WEIGHT = 0.8
# A cycle is named if it keeps this share of its size from step to step, and the series
# holds so many of it. Less of either would name the swings of any smooth noise.
_LEAST_CYCLE_ROOT = 0.9
_FEWEST_CYCLES = 4
# How near a whole multiple a harmonic's frequency lies. More would admit chance roots.
_HARMONIC_TOLERANCE = 0.05


def _levels(result: Result) -> list[SeriesScores]:
    if result.rows().time is None:
        return []
    scores = [each.scores for each in score_variances(result)]
    return [each for each in scores if isinstance(each, SeriesScores)]


@once
def error_model(result: Result) -> tuple[str, ...]:
    """Return a sentence or two on each level's noise; none without ``time``."""
    sentences = []
    for level, scores in enumerate(_levels(result)):
        if scores.posterior is None:
            continue
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
        noise = _in_words(scores.posterior, result.rows().ar_order)
        words = f"Errors{where}: {noise}."
        if scores.posterior.skips_holes:
            words += " They step from row to row, ignoring holes."
        if result.rows().ar_order != 0:
            factor = f"{scores.widening:.{1 if scores.widening < 5 else 0}f}"
            words += (
                f" Intervals are about {factor} times as wide as for independent rows."
            )
        if _effective_size(scores, result) < 1:
            words += (
                " The errors may drift so slowly that the curve's height is barely "
                "known, so its band is wider than the rows' scatter."
            )
        sentences.append(words)
    return tuple(sentences)


def _effective_size(scores: SeriesScores, result: Result) -> float:
    """Return how many independent rows would give the mean as precisely.

    That is the scores' mean square, over the modelled variance of their mean.
    """
    rows = result.rows()
    assert rows.time is not None
    assert scores.observed is not None
    series = Serial(rows, rows.time)
    mean = np.empty(series.n_terms)
    mean[series.order] = 1 / (scores.sizes * series.n_terms)
    variance = np.sum(series.terms(mean[None], scores) ** 2)
    return float(np.sum((mean * scores.observed) ** 2) * series.n_terms / variance)


def _in_words(posterior: Posterior, order: int | None) -> str:
    """Describe the likeliest kind of noise."""
    if order == 0:
        return "independent, as ar_order=0 presumes"
    models, weights = posterior.models, posterior.weights
    if order is not None:
        likeliest = models[weights.argmax()].autoregression
        return f"{_in_figures(likeliest.coefficients)}, as ar_order presumes"
    kinds = np.array([_kind(model) for model in models])
    if weights[kinds != "white"].sum() < _CLEAR_WEIGHT:
        return "no clear autocorrelation, though some cannot be ruled out"
    kind = max(("ar1", "slow", "fitted"), key=lambda x: weights[kinds == x].sum())
    weights = np.where(kinds == kind, weights, 0.0)
    if kind == "fitted":
        model = models[weights.argmax()]
        fitted = model.fitted or model.autoregression
        beneath = "" if model.fitted is None else ", over slower noise"
        if period := _period(fitted):
            return (
                f"a cycle of about {period:.0f} steps{beneath}. If that season is "
                "steady, covariates would model it better"
            )
        return (
            f"autocorrelated, most like an {_in_figures(fitted.coefficients)}{beneath}"
        )
    share, phi = np.average(
        [(x.share, x.autoregression.partials[0]) for x in models], 0, weights
    )
    if kind == "ar1":
        return f"autocorrelated, most like an {_in_figures(np.array([phi]))}"
    return (
        f"autocorrelated, most like slow noise for about {share:.0%} of the variance "
        f"({_in_figures(np.array([phi]))}) plus independent noise"
    )


def _kind(model: Model) -> str:
    partials = model.autoregression.partials
    if model.fitted is not None or partials.size > 1:
        return "fitted"
    gain = model.share * (1 + partials[0]) / (1 - partials[0]) + 1 - model.share
    if abs(np.log(gain)) < np.log(_NOTABLE_GAIN):
        return "white"
    return "ar1" if model.share == 1 else "slow"


def _period(autoregression: Autoregression) -> float | None:
    """Return the period of the strongest sharp cycle, from the polynomial's roots.

    If that is a harmonic of a longer one, as half a year is of a year, return that.
    """
    phi = autoregression.coefficients
    roots = np.roots(np.append(1.0, -phi))
    angles = np.angle(roots[abs(roots) > _LEAST_CYCLE_ROOT])
    angles = angles[angles > 2 * np.pi * _FEWEST_CYCLES / autoregression.steps[-1]]
    if phi.size == 1 or not angles.size:
        return None
    # The spectrum is greatest where the polynomial is least.
    sizes = abs(np.polyval(np.append(1.0, -phi), np.exp(1j * angles)))
    multiples = angles[sizes.argmin()] / angles
    divides = np.isclose(multiples, multiples.round(), rtol=_HARMONIC_TOLERANCE)
    return float(2 * np.pi / angles[divides].min())


def _in_figures(phi: Array) -> str:
    digits = 3 if 0.99 < phi[0] < 1 else 2
    shown = [f"{round(each, digits) + 0.0:.{digits}f}" for each in phi]
    if phi.size == 1:
        return f"AR(1) with coefficient {shown[0]}"
    if phi.size <= 3:
        return f"AR({phi.size}) with coefficients {', '.join(shown)}"
    largest = np.sort(abs(phi).argsort()[-3:])
    lags = ", ".join(f"{shown[k]} at lag {k + 1}" for k in largest)
    return f"AR({phi.size}) whose largest coefficients are {lags}"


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


def about_series(result: Result) -> Iterator[str]:
    """Yield why the models of the noise may not do justice to a declared series."""
    time = result.rows().time
    if time is None:
        return
    series = Serial(result.rows(), time)
    persistence = max(_persistence(each, series.steps) for each in _levels(result))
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


def _is_a_time(result: Result) -> bool:
    """Say whether x could be a series' time: dates, or distinct and mostly regular."""
    gaps = np.diff(result.rows().x)
    if result.features.axis.dates:
        return True
    step = np.median(gaps)
    return bool(gaps.min() > 0 and np.mean(abs(gaps - step) < 0.1 * step) > 0.5)


def about_autocorrelation(found: Autocorrelation | None, fit: Result) -> Iterator[str]:
    """Yield a message if rows that were given as independent clearly are not."""
    if found is None:
        return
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
    is_continuous = fit.settings.kind == "expectile" and not fit.layout.shape.jumps
    of_jumps = ""
    if found.along_x and is_continuous and fit.n_levels == 1 and not fit.is_term:
        of_jumps = " If the level shifts, use jumps=True."
    if found.along_x and not _is_a_time(fit):
        picture = "BentLineDisplay" if fit.is_term else "ResidualDisplay"
        yield (
            "The curve's shape seems to misfit, as the residuals are correlated "
            f"{sign}. Look at {picture}, and try more thresholds or a transform "
            f"of {x_name} or y.{of_jumps} If the rows are a series, {remedy}."
        )
        return
    message = (
        f"The residuals are autocorrelated {sign}. Either the rows are a series, or "
        f"the curve's shape misfits. For a series, {remedy}: without it, "
        f"intervals are too short and bends are found that are not there.{of_jumps}"
    )
    if not found.along_x:
        message += " If the rows come in groups, pass clusters= instead."
    if found.correlation > _LEAST_WALK:
        message += " If y is a running total, model its differences."
    yield message
