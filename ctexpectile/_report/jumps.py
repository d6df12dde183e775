"""What jumps add to a report: where they lie, and why one may not be identified."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctexpectile._inference.testing.continuity import continuous_shape
from ctexpectile._input.categories import listed
from ctexpectile._model.matrix import squared_norms
from ctexpectile._report.bends import has_thresholds_to_check
from ctexpectile._report.words import About, threshold_subject
from ctexpectile._result import Result, once
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._typing import Array
from ctexpectile._warn import Note

# A step is in the covariates' span if they leave less than this share of its size.
_NEGLIGIBLE = 1e-10
# A jump in the last gap that can hold one is warned of, if fewer rows lie beyond it.
# More are a dose's replicates rather than outliers.
_FEWEST_BEYOND = 5

INFINITE_BEND = Note(
    "infinite-bend",
    "The continuous fit has an infinite slope, where y is all 0 or all 1. That "
    "imitates a jump, so this test cannot tell the two apart. Give slope_bounds, for "
    "the steepest slope that is plausible.",
)


@once
def gaps_at_jumps(result: Result) -> Array:
    """Return the two values of x that each jump separates, of shape (K, 2)."""
    if not result.layout.shape.jumps:
        return np.empty((0, 2))
    x = result.rows().x
    return x[x.searchsorted(result.solution.thresholds[0])[:, None] - [1, 0]]


def between_values(result: Result, index: int) -> str:
    before, after = map(result.features.axis.show, gaps_at_jumps(result)[index])
    return f"between {before} and {after}"


def continuity_hypotheses(result: Result) -> tuple[str, str]:
    """Return the null hypothesis and the alternative, in words."""
    features, count = result.features, result.layout.n_thresholds
    subject = f"the {result.settings.taus[0]:g} expectile of {features.y_name}"
    bends = "one bend" if count == 1 else f"{count} bends"
    if not result.layout.free_thresholds:
        places = ", ".join(map(features.axis.show, result.solution.thresholds[0]))
        bends += f", at {places}"
    where = "there" if count == 1 else "at one or more of those"
    shape = result.layout.shape
    if continuous_shape(shape, count) != replace(shape, jumps=False):
        where += ". Both models have free slopes, unlike the fitted one"
    return (
        f"{subject} is continuous in {features.x_name}, with {bends}",
        f"it jumps {where}",
    )


def _covariates_in_step(result: Result, index: int) -> list[str]:
    """Return the columns that make up a jump's step, with the rest of the design."""
    layout, features = result.layout, result.features
    if not layout.centring.kept.size:
        return []
    design = result.problem().design(result.solution.thresholds[0])
    n_of_curve = layout.n_coef - layout.centring.kept.size
    position = n_of_curve - layout.n_thresholds + index
    step = np.asarray(design[position : position + 1])[0]
    others = design[np.delete(np.arange(layout.n_coef), position)]
    span = Span(others, None)
    coef, left = span.split(step)
    if left @ left > _NEGLIGIBLE * step.sum():
        return []
    sizes = abs(coef @ span.factor.transform) * np.sqrt(squared_norms(others, None))
    used = layout.centring.kept[sizes[n_of_curve - 1 :] > 1e-6]
    return list(dict.fromkeys(features.names[features.sources[j]] for j in used))


def _imitated(result: Result, index: int) -> str:
    """Return a message if covariates are this jump's own step, and else nothing."""
    names = _covariates_in_step(result, index)
    if not names:
        return ""
    subject = "covariate {} is itself" if len(names) == 1 else "covariates {} make up"
    return (
        f"The {subject.format(listed(names))} the step "
        f"{between_values(result, index)}, so the size of the jump there is not "
        f"identified. Drop {'it' if len(names) == 1 else 'one'}: the jump takes its "
        "place."
    )


def check_fixed_jumps(result: Result) -> None:
    """Refuse a fixed jump whose step the covariates have already."""
    layout = result.layout
    for index in range(layout.shape.n_jumps(layout.n_thresholds)):
        if index not in layout.free_thresholds and (
            message := _imitated(result, index)
        ):
            raise ValueError(message)


def imitated(result: Result) -> Iterator[str]:
    """Yield each estimated jump whose step the covariates have already."""
    if has_thresholds_to_check(result):
        yield from filter(
            None, (_imitated(result, k) for k in result.layout.estimated_jumps)
        )


def known_steps(result: Result) -> Iterator[str]:
    """Yield a message for each covariate that is a step in x, within the range."""
    if not (result.layout.estimated_jumps and has_thresholds_to_check(result)):
        return
    sample, features = result.rows(), result.features
    region, kept = result.search_range, result.layout.centring.kept
    for position, j in enumerate(kept.tolist()):
        values = np.asarray(sample.z[position : position + 1])[0]
        rows = np.flatnonzero(values[1:] != values[:-1])
        if rows.size != 1:
            continue
        before, after = sample.x[rows[0] : rows[0] + 2]
        if before < after and region.low <= after and before < region.high:
            show = features.axis.show
            yield (
                f"The covariate {features.covariate_names[j]!r} is itself a step in "
                f"{features.x_name}, between {show(before)} and {show(after)}. So the "
                "search cannot find a jump there, and what it finds is a further one. "
                "If that step is the jump you mean, drop the covariate."
            )


def at_edge(result: Result) -> Iterator[About]:
    """Yield each estimated jump that lies at the edge of its range."""
    if not (result.layout.estimated_jumps and has_thresholds_to_check(result)):
        return
    layout, x = result.layout, result.rows().x
    thresholds = result.solution.thresholds[0]
    region = result.search_range
    feasible = FeasibleSet(region, layout.shape, result.rows())
    rows = x.searchsorted(thresholds)
    limits = x.searchsorted(feasible.conditional_ranges(thresholds))
    ends = x.searchsorted(region.ends(thresholds.size))
    for k in layout.free_thresholds:
        if rows[k] not in limits[k] or result.is_perfect:
            continue
        where = between_values(result, k)
        is_outermost = rows[k] in x.searchsorted(result.rows().interior(layout.shape))
        counts = weigh(np.ones(x.size), result.rows().repeats)
        if (
            is_outermost
            and min(map(np.sum, np.split(counts, [rows[k]]))) >= _FEWEST_BEYOND
        ):
            continue
        if rows[k] in ends[k]:
            yield About(
                f"The jump {where} is at the edge of its range, so it may lie beyond, "
                "or be a few outlying rows at that end. Check for a jump with "
                "ThresholdTest(jumps=True), or change threshold_range or trim.",
                threshold_subject(result, 0, k),
            )
        elif rows[k] == limits[k, 1]:  # Its neighbour need not say so again.
            yield About(
                f"The jump {where} is as close to the next as trim and the values of x "
                "allow. The short segment may be a few outlying rows. Lower "
                "n_thresholds, or look at those rows. If they are real, lower trim.",
                threshold_subject(result, 0, k),
            )
