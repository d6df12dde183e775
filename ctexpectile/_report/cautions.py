"""Checks on a fit, each of which yields messages that say what to do."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ctexpectile._inference.bootstrap import Replicates
from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.sandwich import score_variances
from ctexpectile._inference.series import autocorrelation
from ctexpectile._inference.sets.confidence_sets import ConfidenceSet
from ctexpectile._inference.working import infinite_indices
from ctexpectile._report.families import about_near_separation
from ctexpectile._report.jumps import about_jumps
from ctexpectile._report.series import about_autocorrelation, about_series
from ctexpectile._report.shapes import (
    about_missing_bend,
    about_shape,
    thresholds_without_bend,
)
from ctexpectile._result import Result, once, shared_threshold_fits
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.linalg import weigh, whitener
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array
from ctexpectile._warn import warn

# The moderated sandwich can cover under 0.88 if the number of rows, times tau's
# distance from 0 or 1, is below this (study `tail_intervals`).
LEAST_TAIL_ROWS = 1.5
# The other sandwiches need so many rows beyond an extreme curve (study `thin_side`).
FEWEST_THIN_ROWS = 20
# Their bands need so many of those for each parameter (study `many_covariates`).
THIN_ROWS_PER_PARAMETER = 4
# With fewer, intervals are too wide and the test loses power (study `few_clusters`).
FEWEST_CLUSTERS = 15
# Only levels nearer 0 or 1 than this have their thin side counted. A larger value would
# warn of nearly every small sample. A model of the noise is less misled by a thin side.
_EXTREME_TAIL = 0.25
_EXTREME_TAIL_IF_MODELLED = 0.19
# Weights are advised if they would divide a variance by so much, and so halve a width.
# A smaller factor would advise them where estimating them costs most of the gain.
_WORTH_WEIGHTING = 4.0
# A segment shorter than this share of x's range has no length, but for rounding.
_NO_LENGTH = 1e-9
# A jump's set may have dozens of pieces, which no reader wants listed.
_MOST_PIECES_LISTED = 6

UNFINISHED_SET = (
    "The search for the confidence set stopped at its cap. What it left undecided "
    "is included, so the interval may be too long. Raise max_iter."
)
_FIT_A_JUMP = " To fit a jump, use BentLineExpectileRegressor with jumps=True."
UNKNOWN_VARIANCE = (
    "{what} NaN where the data cannot estimate the variance. That happens where a "
    "single cluster or row decides the value, or where a covariate can imitate the "
    "bend. Drop such covariates."
)

Show = Callable[[float], str]


def _prefix(result: Result, level: int) -> str:
    if result.n_levels == 1 or result.settings.shared:
        return "The"
    return f"At {result.settings.label(level)}, the"


def _check(result: Result) -> str:
    """Name what asks if there is a bend. The test keeps other columns straight."""
    return 'n_thresholds="bic"' if result.is_term else "ThresholdTest"


def about_thresholds(result: Result) -> Iterator[str]:
    """Yield why an estimated threshold should not be taken at face value."""
    if not result.layout.free_thresholds or (
        result.is_perfect and infinite_indices(result)
    ):
        return
    yield from (about_jumps if result.layout.shape.jumps else _about_bends)(result)
    show, noun = result.features.axis.show, result.layout.shape.noun
    for level, better in enumerate(result.solution.passed_over):
        if better is not None:
            yield (
                f"{_prefix(result, level)} fit is far better with the threshold at "
                f"{', '.join(map(show, better))}, among the outer rows that the search "
                f"leaves out. That is either a sharp {noun} near the end of x, or a "
                "few outliers. Look at those rows, and use trim=0 to allow it."
            )


def _about_bends(result: Result) -> Iterator[str]:
    sample = result.rows()
    show = result.features.axis.show
    changes = result.slope_changes
    if not (changes.any() or thresholds_without_bend(result, 0)):
        cause = "The data lie exactly on a straight line"
        if result.settings.kind == "quantile" and not result.is_perfect:
            cause = "No bend lowers the loss"
        yield (
            f"{cause}, so no threshold is identified. "
            "The fit is a line, and the reported threshold means nothing. "
            "Use n_thresholds=0."
        )
        return
    for level in range(1 if result.settings.shared else result.n_levels):
        thresholds = result.solution.thresholds[level]
        prefix = _prefix(result, level)
        region = result.region.extended_past(thresholds)
        unbent = thresholds_without_bend(result, level)
        yield from (
            about_missing_bend(result, level, index, prefix) for index in unbent
        )
        vanished = _vanished_segments(result, thresholds)
        for k in vanished:
            yield (
                f"{prefix} segment between thresholds {k + 1} and {k + 2} has shrunk "
                f"to nothing at {show(thresholds[k])}, so the data show one bend "
                "there, not two. The thresholds' intervals say how long it could be. "
                "For one bend, drop that segment from slope_bounds, and lower "
                "n_thresholds."
            )
        unbent += [k + end for k in vanished for end in (0, 1)]
        feasible = FeasibleSet(region, result.layout.shape, sample)
        ranges = feasible.conditional_ranges(thresholds).tolist()
        at_edge = [
            k
            for k in result.layout.estimated_bends
            if k not in unbent and not ranges[k][0] < thresholds[k] < ranges[k][1]
        ]
        for index in at_edge:
            threshold = thresholds[index]
            low, high = region.ends(thresholds.size)[index]
            if threshold in sample.interior(result.layout.shape):
                yield (
                    f"{prefix} threshold {show(threshold)} is at the edge of its "
                    "range, as near the end of x as a bend can be placed, so the data "
                    "do not identify a bend. There may be none, or an outlier at that "
                    f"end. Check with {_check(result)}, or keep the threshold away "
                    "from the ends with threshold_range."
                )
            elif threshold in (low, high):
                yield (
                    f"{prefix} threshold {show(threshold)} is at the edge of its "
                    f"range, {show(low)} to {show(high)}, so the data do "
                    "not identify a bend inside it. Check for a bend with "
                    f"{_check(result)}, or widen the range (threshold_range, trim or "
                    "grid) if x has more values."
                )
            else:
                untrimmed = FeasibleSet(
                    replace(region, trim=0.0), feasible.shape, sample
                )
                limit, or_trim = "trim allows", " or trim"
                if threshold in untrimmed.conditional_ranges(thresholds)[index]:
                    limit, or_trim = "the values of x allow", ""
                yield (
                    f"{prefix} threshold {show(threshold)} is at the edge of its "
                    f"range: as close to its neighbour as {limit}. That suggests a "
                    f"jump or too many thresholds. Lower n_thresholds{or_trim}."
                    + ("" if result.is_term else _FIT_A_JUMP)
                )
        if not (at_edge or unbent) and not _is_identified(
            result, thresholds, changes[level]
        ):
            yield (
                f"{prefix} data do not identify the threshold at "
                f"{', '.join(map(show, thresholds))}: the slope does not change "
                "there, a segment has too few distinct x values, or the covariates can "
                "imitate the bend. Use fewer thresholds, or drop covariates derived "
                "from x."
            )


def _vanished_segments(result: Result, thresholds: Array) -> list[int]:
    """Return the first threshold of each segment of known slope that has no length."""
    is_known = result.layout.shape.known_inner_slopes(thresholds.size)
    is_empty = np.diff(thresholds) <= _NO_LENGTH * np.ptp(result.rows().x[[0, -1]])
    return np.flatnonzero(is_known & is_empty).tolist()


def _is_identified(result: Result, thresholds: Array, changes: Array) -> bool:
    sample = result.rows()
    knots = [sample.x[0], *thresholds.tolist(), sample.x[-1]]
    estimated = result.layout.estimated_bends
    for k in estimated:
        shorter = min(knots[k + 1] - knots[k], knots[k + 2] - knots[k + 1])
        if abs(changes[k]) * shorter <= 100 * sample.rounding:
            return False
    # Full rank on some of the rows implies it on all, and is cheaper to find.
    trials = [sample.thinned(4096), sample] if sample.x.size > 8192 else [sample]
    for rows in trials:
        jacobian = result.layout.shape.design(
            rows.x, rows.z, thresholds, result.layout.origin, thresholds[estimated]
        )
        if not whitener(jacobian, rows.weights).null_space.size:
            return True
    return False


def about_clusters(sample: Sample) -> Iterator[str]:
    """Yield a message if the clusters are too few for their sandwich."""
    n_clusters = dependence_of(sample).n_clusters
    if n_clusters is not None and n_clusters < FEWEST_CLUSTERS:
        yield (
            f"There are only {n_clusters} clusters. With fewer than "
            f"{FEWEST_CLUSTERS}, intervals and p-values are rough. Treat them as a "
            "guide, or collect more clusters."
        )


@once
def about_inference(result: Result) -> tuple[str, ...]:
    """Return why intervals and p-values may miss their nominal coverage or size."""
    about_rows = (*about_clusters(result.rows()), *about_order(result))
    separation = about_near_separation(result, _check(result))
    about_tails = (*about_extreme_levels(result), *about_thin_sides(result))
    return (*about_rows, *about_tails, *separation, *about_shape(result))


def about_order(result: Result) -> Iterator[str]:
    """Yield what is amiss with a series, declared or not."""
    yield from about_series(result)
    found = autocorrelation.of_regression(result)
    yield from about_autocorrelation(found, result)


def _is_moderated_expectile(result: Result) -> bool:
    """Say whether the curves are expectiles, with the moderated sandwich."""
    sample, settings = result.rows(), result.settings
    if settings.kind != "expectile" or sample.clusters is not None:
        return False
    if sample.time is not None:
        return settings.cov_type != "classical"
    return settings.cov_type == "auto"


def about_extreme_levels(result: Result) -> Iterator[str]:
    """Yield a message if the rows are too few even for the moderated sandwich."""
    if not _is_moderated_expectile(result):
        return
    n_rows, taus = result.rows().n_observations, np.array(result.settings.taus)
    tails = np.minimum(taus, 1 - taus).round(12)
    is_extreme = (tails < _EXTREME_TAIL_IF_MODELLED) & ~result.perfect_levels
    levels = np.flatnonzero(is_extreme & (n_rows * tails < LEAST_TAIL_ROWS)).tolist()
    if levels:
        needed = np.ceil(LEAST_TAIL_ROWS / tails[levels].min() - 1e-9)
        yield (
            f"There are only {n_rows:g} rows, which is too few for "
            f"{', '.join(map(result.settings.label, levels))}. Such a curve rests on "
            "the most extreme few values. If the noise has a long tail, the true curve "
            "lies further out than the intervals allow. Use a tau nearer 0.5, or at "
            f"least {needed:,.0f} rows."
        )


@once
def about_bands(result: Result) -> tuple[str, ...]:
    """Return a message if many covariates bias a tail, and nothing corrects for it."""
    settings = result.settings
    if settings.kind == "quantile" or _is_moderated_expectile(result):
        return ()
    n_parameters = result.layout.n_coordinates
    fewest = THIN_ROWS_PER_PARAMETER * n_parameters
    thin = _thin_sides(result, _EXTREME_TAIL_IF_MODELLED, fewest)
    if not thin or any(about_thin_sides(result)):
        return ()
    milder = "milder percentiles" if settings.percentiles else "a tau nearer 0.5"
    return (
        f"For {n_parameters} parameters, few rows lie beyond a curve: {thin}. With "
        f"fewer than {THIN_ROWS_PER_PARAMETER} for each parameter, its height is "
        "biased, and its band misses more often than it should. Use fewer "
        f"covariates, {milder}, or more data.",
    )


def _thin_sides(result: Result, tail: float, fewest: int) -> str:
    """List the levels within ``tail`` of 0 or 1 that have too few rows beyond them."""
    if all(min(tau, 1 - tau) >= tail for tau in result.settings.taus):
        return ""
    thin = []
    for levels, problem, fit in shared_threshold_fits(result):
        for level, tau, residuals in zip(
            levels, problem.taus, fit.residuals, strict=True
        ):
            beyond = residuals > 0 if tau > 0.5 else residuals < 0
            count = weigh(beyond, problem.sample.repeats).sum()
            extreme = min(tau, 1 - tau) < tail
            if extreme and count < fewest and not problem.is_perfect(fit):
                thin.append(f"{count:g} at {result.settings.label(level)}")
    return ", ".join(thin)


def about_thin_sides(result: Result) -> Iterator[str]:
    """Yield a message if few rows lie beyond a curve, and its inference needs more."""
    sample, settings = result.rows(), result.settings
    # `about_quantile` and `about_extreme_levels` count the rows of those two.
    if settings.kind == "quantile" or _is_moderated_expectile(result):
        return
    is_modelled = settings.cov_type == "classical" and sample.is_independent
    is_modelled &= not settings.percentiles
    tail = _EXTREME_TAIL_IF_MODELLED if is_modelled else _EXTREME_TAIL
    thin = _thin_sides(result, tail, FEWEST_THIN_ROWS)
    if thin and result.settings.percentiles:
        remedies = "shared_thresholds=True, milder percentiles, or more data"
        if result.settings.shared:
            remedies = "milder percentiles, or more data"
        yield (
            f"Few rows lie beyond a curve: {thin}. With fewer than "
            f"{FEWEST_THIN_ROWS}, its shape is barely known, and its intervals are "
            f"rough. Use {remedies}."
        )
    elif thin:
        effect = "they decide the curve, and intervals and p-values are rough"
        if result.settings.cov_type == "hc0":
            effect = "intervals tend to be too short and p-values too small"
        remedies = "a tau nearer 0.5, or more data"
        if sample.clusters is None:
            remedies = f'cov_type="auto", {remedies}'
        yield (
            f"Few rows lie on the thin side of the fit: {thin}. With fewer "
            f"than {FEWEST_THIN_ROWS}, {effect}. Use {remedies}."
        )


def about_uneven_noise(result: Result) -> Iterator[str]:
    """Yield a message if an unweighted fit would be much sharper with weights.

    For noise of variance v, precision weights divide the variance of a mean by
    mean(v) mean(1 / v).
    """
    sample, settings = result.rows(), result.settings
    if sample.weights is not None or not settings.loss.is_squared or result.is_perfect:
        return
    if settings.percentiles:  # Weights would change whose percentiles they are.
        return
    scores = score_variances(result)[result.central_level].scores
    if scores.unevenness < _WORTH_WEIGHTING:
        return
    name, n_rows = result.features.x_name, sample.x.size
    n_neighbours = min(round(2 * np.sqrt(n_rows)), n_rows)
    yield (
        f"The noise is far greater at some values of {name} than at others. The "
        "intervals allow for that, but weights would sharpen the fit. To make them, "
        f"fit the absolute residuals against {name} with scikit-learn's "
        f"KNeighborsRegressor({n_neighbours}). Call its predictions p, and refit with "
        "sample_weight=1 / (p**2 + p.mean()**2 / 100)."
    )


def about_imputed_scores(result: Result) -> Iterator[str]:
    """Yield a message if profile intervals impute the scores of rows of leverage 1."""
    if result.layout.n_steps and any(
        each.is_imputed for each in score_variances(result)
    ):
        yield (
            "A segment has so few rows that the fit passes through some of them. "
            "Profile intervals and bands take those rows to be as noisy as the rest, "
            "and are too short if they are noisier. More rows in that segment would "
            "settle it."
        )


def about_unknown(intervals: Array, what: str, result: Result) -> Iterator[str]:
    """Yield why some of these intervals are NaN, if any is."""
    if np.isnan(intervals).any() and infinite_indices(result):
        yield f"{what} NaN where the curve has no finite estimate on the link's scale."
    elif np.isnan(intervals).any():
        yield UNKNOWN_VARIANCE.format(what=what)


def about_bootstrap(replicates: Replicates, confidence: float) -> Iterator[str]:
    """Yield what was wrong with the replicates, or raise if most of them failed."""
    n_fitted = len(replicates.values)
    n_failed = replicates.failures.total()
    if n_failed:
        reasons = "; ".join(
            f"{count} because {why}" for why, count in replicates.failures.items()
        )
        n_drawn = n_fitted + n_failed
        report = f"{n_failed} of {n_drawn} bootstrap replicates failed: {reasons}."
        if n_failed > n_fitted:
            raise ValueError(f"{report} Use method='profile', or a simpler model.")
        yield f"{report} The intervals rest on the other {n_fitted}."
    if (n_fitted + 1) * (1 - confidence) / 2 < 1 - 1e-9:
        yield (
            f"{n_fitted} replicates are too few for level={confidence:g}, so the "
            "intervals are too short. Raise n_resamples."
        )


def _about_unfinished_proof(result: Result, excess: float) -> str:
    known = f"Another fit's loss could be up to {excess:.2g} of it lower. "
    return (
        "The proof stopped at its cap on work, so these thresholds are the best that a "
        f"local search found. {known if excess < 1 else ''}That mostly happens where "
        f"the data have fewer bends than the model. Check that with {_check(result)}, "
        "or raise max_iter."
    )


def warn_unless_converged(result: Result) -> None:
    excess = np.fmax.reduce(result.solution.excess_bounds)
    if result.solution.converged:
        if result.settings.falls_short(excess):
            warn([_about_unfinished_proof(result, excess)], ConvergenceWarning)
        return
    message = (
        f"The solver stopped at its cap, max_iter={result.settings.max_iter}, before "
        "it had finished."
    )
    if excess < 1:
        message += f" The loss is within {excess:.2g} of the least."
    warn([f"{message} Raise max_iter."], ConvergenceWarning)


def warn_about_sets(result: Result, sets: list[ConfidenceSet]) -> None:
    """Give the warnings that go with any use of these confidence sets."""
    warn([*about_inference(result), *about_imputed_scores(result)])
    if not all(found.finished for found in sets):
        warn([UNFINISHED_SET], ConvergenceWarning)
    if any(found.open_ends.all() and not found.is_one_gap for found in sets):
        message = (
            "A threshold's confidence set reaches both ends of its range, so the data "
            f"do not identify where the {result.layout.shape.noun} is. Check that "
            f"there is one with {_check(result)}."
        )
        warn([message])


def about_set(
    result: Result, found: ConfidenceSet, name: str, show: Show
) -> Iterator[str]:
    """Yield what a threshold's interval hides about its confidence set."""
    if not found.finished:
        yield UNFINISHED_SET
    if found.scale == np.inf:
        yield (
            f"A single cluster decides the bend at {name}, so nothing shows how much "
            "it could vary, and no position is ruled out."
        )
    if len(found.pieces) > 1:
        pieces = "; ".join(f"{show(low)} to {show(high)}" for low, high in found.pieces)
        listing = f" ({pieces})" if len(found.pieces) <= _MOST_PIECES_LISTED else ""
        yield (
            f"The confidence set for {name} has {len(found.pieces)} pieces{listing}. "
            "The interval spans them all."
        )
    if found.open_ends.any() and not found.is_one_gap:
        which = {(True, False): "the lower end", (False, True): "the upper end"}.get(
            tuple(found.open_ends.tolist()), "both ends"
        )
        message = (
            f"The confidence set for {name} reaches {which} of the range, so the "
            "threshold may lie beyond the end of the range, or there may be no "
            f"{result.layout.shape.noun}."
        )
        if result.is_term:
            message += (
                " A column without one has far shorter intervals if it is left out of "
                "threshold_features."
            )
        yield message
