"""The model of a series' errors, in words."""

import numpy as np

from ctexpectile._inference.covariance.sandwich import score_variances
from ctexpectile._inference.series.autoregression import Autoregression
from ctexpectile._inference.series.averaging import Model
from ctexpectile._inference.series.serial import Serial, SeriesScores
from ctexpectile._result import Result, once
from ctexpectile._typing import Array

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
# The scores' own correlation must be so much greater at a cycle's length than at half.
_LEAST_RISE = 0.15


def series_scores(result: Result) -> list[SeriesScores]:
    if result.rows().time is None:
        return []
    scores = [each.scores for each in score_variances(result)]
    return [each for each in scores if isinstance(each, SeriesScores)]


@once
def error_model(result: Result) -> tuple[str, ...]:
    """Return a sentence or two on each level's noise; none without ``time``."""
    sentences = []
    for level, scores in enumerate(series_scores(result)):
        if scores.posterior is None:
            continue
        where = f" at {result.settings.label(level)}" if result.n_levels > 1 else ""
        noise = _in_words(scores, result)
        words = f"Errors{where}: {noise}."
        if scores.posterior.skips_holes:
            words += " They step from row to row, ignoring holes."
        if result.rows().ar_order != 0:
            factor = f"{scores.widening:.{1 if scores.widening < 5 else 0}f}"
            words += (
                " Allowing for these errors makes the interval of a typical bend about "
                f"{factor} times as wide as with independent rows."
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


def _in_words(scores: SeriesScores, result: Result) -> str:
    """Describe the likeliest kind of noise."""
    posterior, order = scores.posterior, result.rows().ar_order
    assert posterior is not None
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
        period = _period(fitted)
        if period and _repeats_after(round(period), scores, fitted.steps, result):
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


def _repeats_after(
    lag: int, scores: SeriesScores, steps: Array, result: Result
) -> bool:
    """Say whether the scores themselves are clearly more alike at a lag than at half.

    A fitted polynomial has roots that stand for no cycle, as when it cancels one.
    """
    rows = result.rows()
    assert rows.time is not None
    assert scores.observed is not None
    values = scores.observed[Serial(rows, rows.time).order] / scores.sizes

    def correlation(distance: int) -> float:
        later = steps.searchsorted(steps + distance).clip(max=steps.size - 1)
        is_pair = steps[later] == steps + distance
        products = (values * values[later])[is_pair]
        return float(products.sum() / max(products.size, 1) / np.mean(values**2))

    rise = correlation(lag) - max(correlation(lag // 2), 0.0)
    return bool(rise > max(_LEAST_RISE, 2 / np.sqrt(values.size)))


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
