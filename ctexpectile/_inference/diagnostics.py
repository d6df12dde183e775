"""Checks on a fit, each of which yields messages that say what to do."""

from collections.abc import Callable, Iterator

import numpy as np

from ctexpectile._inference.model import Model
from ctexpectile._inference.profile import ConfidenceSet
from ctexpectile._solver.design import build_design
from ctexpectile._solver.linalg import weigh, whitener
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# Both counts come from the simulations in docs/validation.md.
FEWEST_THIN_ROWS = 20
FEWEST_CLUSTERS = 20
_EXTREME_TAIL = 0.25

UNFINISHED_SET = (
    "The search for the confidence set stopped at its cap. What it left undecided "
    "is included, so the interval may be too long. Raise max_iter."
)
UNBOUNDED_SET = (
    "A threshold's confidence set reaches both ends of its range, so the data do not "
    "identify where the bend is. Check that there is one with ThresholdTest."
)

Show = Callable[[float], str]


def _prefix(model: Model, level: int) -> str:
    if model.n_levels == 1 or model.settings.shared:
        return "The"
    return f"At tau={model.settings.taus[level]:g}, the"


def threshold_problems(model: Model, show: Show) -> Iterator[str]:
    """Yield why an estimated threshold should not be taken at face value."""
    sample, region = model.sample, model.region
    assert sample is not None
    if model.n_steps == 0:
        return
    if not model.slope_changes.any():
        yield (
            "The data lie exactly on a straight line, so no threshold is identified. "
            "The fit is that line, and the reported threshold means nothing. "
            "Use n_thresholds=0."
        )
        return
    for level in range(1 if model.settings.shared else model.n_levels):
        thresholds, prefix = model.solution.thresholds[level], _prefix(model, level)
        rooms = region.rooms(sample, thresholds)
        at_edge = (thresholds <= rooms[:, 0]) | (thresholds >= rooms[:, 1])
        for threshold in thresholds[at_edge]:
            if threshold in (region.low, region.high):
                yield (
                    f"{prefix} threshold {show(threshold)} is at the edge of its "
                    f"range, {show(region.low)} to {show(region.high)}, so the data do "
                    "not identify a bend inside it. Check for a bend with "
                    "ThresholdTest, or widen the range (threshold_range, trim or grid) "
                    "if x has more values."
                )
            else:
                yield (
                    f"{prefix} threshold {show(threshold)} is at the edge of its "
                    "range: as close to its neighbour as trim allows. That suggests a "
                    "jump or too many thresholds. Lower n_thresholds or trim."
                )
        if not at_edge.any() and not _is_identified(model, sample, level):
            yield (
                f"{prefix} data do not identify the threshold at "
                f"{', '.join(map(show, thresholds))}: the slope does not change "
                "there, a segment has too few distinct x values, or the covariates can "
                "imitate the bend. Use fewer thresholds, or drop covariates derived "
                "from x."
            )


def _is_identified(model: Model, sample: Sample, level: int) -> bool:
    thresholds = model.solution.thresholds[level]
    posts = np.concatenate([sample.x[:1], thresholds, sample.x[-1:]])
    lengths = posts[1:] - posts[:-1]
    bends = abs(model.slope_changes[level]) * np.minimum(lengths[:-1], lengths[1:])
    if (bends <= 100 * sample.rounding).any():
        return False
    # Full rank on some of the rows implies it on all, and is cheaper to find.
    for rows in (sample.thinned(4096), sample):
        flat = model.settings.flat
        jacobian = build_design(
            rows.x, rows.z, thresholds, flat, model.origin, thresholds
        )
        if not whitener(jacobian, rows.weights).null_space.size:
            return True
    return False


def cluster_problems(sample: Sample) -> Iterator[str]:
    """Yield a message if the clusters are too few for their sandwich."""
    if sample.n_clusters is not None and sample.n_clusters < FEWEST_CLUSTERS:
        yield (
            f"There are only {sample.n_clusters} clusters. With fewer than "
            f"{FEWEST_CLUSTERS}, intervals and p-values are rough. Treat them as a "
            "guide, or collect more clusters."
        )


def inference_problems(model: Model, remedy: str = "") -> Iterator[str]:
    """Yield why intervals and p-values may not hold their level."""
    sample = model.sample
    assert sample is not None
    yield from cluster_problems(sample)
    if all(min(tau, 1 - tau) >= _EXTREME_TAIL for tau in model.settings.taus):
        return
    thin = []
    for problem, fit in model.groups():
        for tau, residuals in zip(problem.taus, fit.residuals, strict=True):
            beyond = residuals > 0 if tau > 0.5 else residuals < 0
            count = weigh(beyond, sample.repeats).sum()
            extreme = min(tau, 1 - tau) < _EXTREME_TAIL
            if extreme and count < FEWEST_THIN_ROWS and not problem.is_perfect(fit):
                thin.append(f"{count:g} at tau={tau:g}")
    if thin:
        yield (
            f"Few rows lie on the thin side of the fit: {', '.join(thin)}. With fewer "
            f"than {FEWEST_THIN_ROWS}, intervals tend to be too short and p-values too "
            f"small. Use a tau nearer 0.5, or more data.{remedy}"
        )


def problems_of_test(null: Model, scales: Array) -> Iterator[str]:
    """Yield why a test has nothing to go on, or may not hold its level."""
    if not scales.any():
        yield (
            "The null model leaves nothing for a bend to explain: it fits the data "
            "exactly, as with a constant y or a perfectly straight line, or its "
            "covariates can imitate every bend. The p-value is 1."
        )
    remedy = ' For this test, cov_type="hc3" holds the size far better.'
    yield from inference_problems(null, remedy * (null.settings.cov_type == "hc0"))


def set_remarks(found: ConfidenceSet, name: str, show: Show) -> Iterator[str]:
    """Yield what a threshold's interval hides about its confidence set."""
    if not found.finished:
        yield UNFINISHED_SET
    if len(found.pieces) > 1:
        pieces = "; ".join(f"{show(low)} to {show(high)}" for low, high in found.pieces)
        yield (
            f"The confidence set for {name} has {len(found.pieces)} pieces ({pieces}). "
            "The interval spans them all."
        )
    if found.open_ends.any():
        which = {(True, False): "the lower end", (False, True): "the upper end"}.get(
            tuple(found.open_ends.tolist()), "both ends"
        )
        yield (
            f"The confidence set for {name} reaches {which} of the range, so the "
            "threshold may lie beyond the end of the range, or there may be no bend."
        )
