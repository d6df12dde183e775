"""Profile intervals for the reported quantities, and the p-values that invert them."""

import numpy as np

from ctexpectile._inference.profile.envelope import (
    AnyEnvelope,
    Envelope,
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._inference.profile.quantities import Quantities, parameters
from ctexpectile._inference.wald import around_estimates, wald_margins, wald_pvalues
from ctexpectile._inference.working import infinite_places
from ctexpectile._progress import each_of
from ctexpectile._result import Result
from ctexpectile._typing import Array

# P-values come from the envelope at this confidence, and those that it leaves in doubt
# from the second. Any two would do; the first is free in a default summary.
_USUAL = 0.95
_STRICT = 0.999
# A p-value below this is never in doubt. A smaller value would refine more p-values
# that print alike, at the cost of a further lattice.
_NEGLIGIBLE = 1e-5


def profile_intervals(
    result: Result, confidence: float, uncertainty: ThresholdUncertainty | None = None
) -> Array:
    """Return the hull of each threshold's set, and the envelope for all else."""
    uncertainty = uncertainty or threshold_uncertainty(result)
    layout = result.layout
    margins = wald_margins(result, confidence)
    envelopes = each_of(
        lambda level: uncertainty.envelope(level, confidence, confidence),
        range(result.n_levels),
        "intervals",
    )
    for level, thresholds in enumerate(result.solution.thresholds):
        envelope = envelopes[level]
        if envelope is not None:
            quantities = parameters(layout, thresholds)
            confidences = np.full(layout.places.size, confidence)
            margins[level] = envelope.margins(level, quantities, confidences)
    intervals = around_estimates(result, margins)
    for level in range(result.n_levels):
        for index, place in enumerate(layout.places.thresholds):
            intervals[level, place] = uncertainty.hull(level, index, confidence)
    intervals[:, layout.aliased] = np.nan
    intervals[:, infinite_places(result)] = -np.inf, np.inf
    return layout.clip(intervals)


def parameter_pvalues(
    result: Result, level: int, places: list[int], uncertainty: ThresholdUncertainty
) -> Array:
    """Return two-sided p-values against 0, for some of the reported quantities."""
    is_profiled = bool(places) and result.sample is not None
    if not is_profiled or uncertainty.envelope(level, _USUAL, _USUAL) is None:
        return wald_pvalues(result)[level, places]
    quantities = parameters(result.layout, result.solution.thresholds[level])
    estimates = result.reported()[level, places]
    return profile_pvalues(level, quantities.part(places), estimates, uncertainty)


def profile_pvalues(
    level: int,
    quantities: Quantities,
    estimates: Array,
    uncertainty: ThresholdUncertainty,
) -> Array:
    """Return the greatest alpha at which each quantity's interval holds 0.

    An interval at 1 - alpha takes its thresholds from their sets at 1 - alpha. So the
    95% sets settle a p-value of 0.05 or more. A smaller one may be decided by distant
    thresholds, as when the last segment could be very short. A few of those are tried,
    and if they matter, the 99.9% sets are found. For several thresholds that would
    double a summary's time, so the fits at frozen weights outline those sets, unless
    the slopes have bounds, which such fits ignore.
    """

    def among(found: AnyEnvelope | None) -> Array:
        if found is None:
            return np.zeros(estimates.size)
        return found.pvalues(level, quantities, estimates)

    def below(confidence: float, pvalues: Array) -> Array:
        return np.minimum(pvalues, (1 - confidence) * (1 - 1e-6))

    pvalues = among(uncertainty.envelope(level, _USUAL, _USUAL))
    if not (pvalues < 1 - _USUAL).any():
        return pvalues
    coarse = uncertainty.envelope(level, _USUAL, 1.0)
    distant = among(coarse)
    in_doubt = (pvalues < 1 - _USUAL) & (distant > np.maximum(pvalues, _NEGLIGIBLE))
    if coarse is not None and in_doubt.any():
        layout = coarse.result.layout
        strict: AnyEnvelope | None
        if layout.n_steps <= 1 or layout.segments.is_bounded:
            strict = uncertainty.envelope(level, _STRICT, _STRICT)
        else:
            assert isinstance(coarse, Envelope)
            strict = coarse.closer(_STRICT)
        finer = below(_USUAL, among(strict))
        pvalues = np.where(in_doubt, np.maximum(pvalues, finer), pvalues)
    return np.asarray(np.maximum(pvalues, below(_STRICT, distant)))
