"""Phrases that the checks and the summaries share."""

from collections.abc import Sequence
from typing import NamedTuple

from ctexpectile._result import Result


class About(NamedTuple):
    """What a check says of one threshold or one expectile level."""

    text: str
    subject: str  # which that is, in words


def level_subject(result: Result, level: int) -> str:
    """Name an expectile level, unless the model has only one set of thresholds."""
    if result.n_levels == 1 or result.settings.shared:
        return ""
    return result.settings.label(level)


def threshold_subject(result: Result, level: int, index: int) -> str:
    """Name a threshold, with its expectile level if each level has its own."""
    of_level = level_subject(result, level)
    return f"threshold {index + 1}" + f" at {of_level}" * bool(of_level)


def opening(result: Result, level: int) -> str:
    """Return the first words of a sentence about one level's thresholds."""
    of_level = level_subject(result, level)
    return f"At {of_level}, the" if of_level else "The"


def threshold_levels(result: Result) -> range:
    """Return one expectile level for each set of thresholds that the model has."""
    return range(1 if result.settings.shared else result.n_levels)


def way_to_test(result: Result) -> str:
    """Name what asks if there is a bend. The test keeps other columns straight."""
    if not result.is_term:
        return "ThresholdTest"
    settings = result.settings
    name = f"BentLine{settings.kind.capitalize()}Regressor"
    family = f", {settings.loss.option}" * bool(settings.loss.link_name)
    return f'estimator={name}({settings.taus[0]:g}{family}, n_thresholds="bic")'


def joined(parts: Sequence[str]) -> str:
    """Join some phrases with commas and a last "and"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
