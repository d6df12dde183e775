"""What a link adds to a report: its facts, and any infinite estimates."""

from collections.abc import Iterator

import numpy as np

from ctexpectile._inference.goodness import dispersion
from ctexpectile._inference.separation import is_nearly_separated
from ctexpectile._inference.working import infinite_indices
from ctexpectile._input.categories import listed
from ctexpectile._report.rounding import number
from ctexpectile._report.words import way_to_test
from ctexpectile._result import Result


def family_facts(result: Result) -> Iterator[str]:
    loss = result.settings.loss
    if loss.link_name:
        yield (
            f"Family: {loss.family}. The bent line is the {loss.link_name} of the "
            f"{'mean' if result.settings.taus == (0.5,) else 'expectile'}."
        )


def deviance_facts(result: Result) -> Iterator[str]:
    if not np.isnan(found := dispersion(result)):
        deviance = 2 * result.mean_losses[0] * result.given_weight
        yield f"Deviance: {number(deviance)}. Pearson's dispersion: {number(found, 3)}."


def near_separation(result: Result) -> Iterator[str]:
    """Yield a message if intervals admit curves that single rows rule out."""
    if is_nearly_separated(result):
        ends = result.settings.loss.ends_name
        yield (
            f"Some rows are fitted almost exactly at {ends}. The intervals and bands "
            "that rest on them are far too wide, and their p-values too large (the "
            "Hauck-Donner effect). Do not read them as a lack of evidence. Check for "
            f"a bend with {way_to_test(result)}."
        )


def infinite(result: Result) -> Iterator[str]:
    """Yield a message if the loss has no finite minimum."""
    places = infinite_indices(result)
    if not places:
        return
    y_name, of = result.features.y_name, result.layout.indices
    named = [k for k in places if k in (*of.slopes, *of.effects, *of.jumps)] or places
    is_slope = any(k in (*of.slopes, *of.jumps) for k in places)
    cause = result.settings.loss.why_infinite(y_name, is_slope)
    remedy = "Merge or drop those rows' category, or drop that covariate."
    if is_slope and of.jumps:
        remedy = "Report those, from predict, in place of the jump's size."
    elif is_slope:
        remedy = (
            "To keep it finite, give slope_bounds, or keep the threshold among the "
            "other rows with threshold_range."
        )
    yield (
        f"{cause}. So there is no finite estimate of "
        f"{listed([result.names[k] for k in named])}, and the attributes only say "
        f"where the solver stopped. Predictions at the rows stand. {remedy}"
    )
