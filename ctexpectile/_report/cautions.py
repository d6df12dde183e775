"""Checks of whether the rows are enough for the intervals, and of the solver."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ctexpectile._inference.bootstrap import Replicates
from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.sandwich import score_variances
from ctexpectile._inference.working import infinite_indices
from ctexpectile._report.rows import Reading
from ctexpectile._report.words import way_to_test
from ctexpectile._result import Result, shared_threshold_fits
from ctexpectile._solver.linalg import weigh
from ctexpectile._typing import Array
from ctexpectile._warn import Note, warn

# The moderated sandwich can cover under 0.88 if the number of rows, times tau's
# distance from 0 or 1, is below this (study `tail_intervals`).
LEAST_TAIL_ROWS = 1.5
# The other sandwiches need so many rows beyond an extreme curve (study `thin_side`).
FEWEST_THIN_ROWS = 20
# Their bands need so many of those for each parameter (study `many_covariates`).
THIN_ROWS_PER_PARAMETER = 4
# With fewer, intervals are too wide and the test loses power (study `few_clusters`).
FEWEST_CLUSTERS = 15
# The rows beyond a curve are counted only if its tau is nearer 0 or 1 than this. A
# larger value would warn of nearly every small sample. A model of the noise needs
# fewer.
_EXTREME_TAIL = 0.25
_EXTREME_TAIL_IF_MODELLED = 0.19
# Weights are advised if they would divide a variance by so much, and so halve a width.
# A smaller factor would advise them where estimating them costs most of the gain.
_WORTH_WEIGHTING = 4.0


def few_clusters(result: Result) -> Iterator[str]:
    """Yield a message if the clusters are too few for their sandwich."""
    n_clusters = dependence_of(result.rows()).n_clusters
    if n_clusters is not None and n_clusters < FEWEST_CLUSTERS:
        yield (
            f"There are only {n_clusters} clusters. With fewer than "
            f"{FEWEST_CLUSTERS}, intervals and p-values are rough. Treat them as a "
            "guide, or collect more clusters."
        )


def _is_moderated_expectile(result: Result) -> bool:
    """Say whether the curves are expectiles, with the moderated sandwich."""
    sample, settings = result.rows(), result.settings
    if settings.kind != "expectile" or sample.clusters is not None:
        return False
    if sample.time is not None:
        return settings.cov_type != "classical"
    return settings.cov_type == "auto"


def extreme_levels(result: Result) -> Iterator[str]:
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


def biased_bands(result: Result) -> Iterator[str]:
    """Yield a message if many covariates bias a tail, and nothing corrects for it."""
    settings = result.settings
    if settings.kind == "quantile" or _is_moderated_expectile(result):
        return
    n_parameters = result.layout.n_coordinates
    fewest = THIN_ROWS_PER_PARAMETER * n_parameters
    thin = _thin_sides(result, _EXTREME_TAIL_IF_MODELLED, fewest)
    if not thin:
        return
    milder = "milder percentiles" if settings.percentiles else "a tau nearer 0.5"
    yield (
        f"For {n_parameters} parameters, few rows lie beyond a curve: {thin}. With "
        f"fewer than {THIN_ROWS_PER_PARAMETER} for each parameter, its height is "
        "biased, and its band misses more often than it should. Use fewer "
        f"covariates, {milder}, or more data."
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


def thin_sides(result: Result) -> Iterator[str]:
    """Yield a message if few rows lie beyond a curve, and its inference needs more."""
    sample, settings = result.rows(), result.settings
    # Those two have checks of their own.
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
            f"Few rows lie beyond the fitted curve: {thin}. With fewer "
            f"than {FEWEST_THIN_ROWS}, {effect}. Use {remedies}."
        )


def uneven_noise(reading: Reading) -> Iterator[str]:
    """Yield a message if an unweighted fit would be much sharper with weights.

    For noise of variance v, precision weights divide the variance of a mean by
    mean(v) mean(1 / v).
    """
    result = reading.result
    sample, settings = result.sample, result.settings
    if sample is None:
        return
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


def imputed_scores(reading: Reading) -> Iterator[str]:
    """Yield a message if profile intervals impute the scores of rows of leverage 1."""
    result = reading.result
    if result.sample is None or not result.layout.n_steps:
        return
    if any(each.is_imputed for each in score_variances(result)):
        yield (
            "A segment has so few rows that the fit passes through some of them. "
            "Profile intervals and bands take those rows to be as noisy as the rest, "
            "and are too short if they are noisier. More rows in that segment would "
            "settle it."
        )


def missing_errors(reading: Reading) -> Iterator[str]:
    """Yield a message if a standard error is NaN, and its row does not say why."""
    rows = [row for of_level in reading.rows for row in of_level if row.is_parameter]
    if any(np.isnan(row.numbers[1]) and not row.explains_nan for row in rows):
        yield (
            "A standard error is NaN where the data cannot estimate it: the value is "
            "not identified, or a single row or cluster decides it."
        )


def aliased(reading: Reading) -> Iterator[str]:
    if any(row.note == "aliased" for row in reading.rows[0]):
        yield (
            "An aliased covariate is a linear combination of x, a constant and the "
            "covariates before it. Its coefficient is set to 0."
        )


def bic_out_of_room(reading: Reading) -> Iterator[str]:
    result = reading.result
    if result.bic is not None and np.isnan(result.bic[-1]) and not result.region.fixed:
        yield (
            "BIC tried no more thresholds than are shown: there is no room for more, "
            "or the last fit leaves nothing beyond the rounding of y."
        )


def warn_if_unknown(intervals: Array, what: str, result: Result) -> None:
    """Say why some of these intervals are NaN, if any is."""
    if not np.isnan(intervals).any():
        return
    why = (
        "the data cannot estimate the variance. That happens where a single cluster or "
        "row decides the value, or where a covariate can imitate the bend. Drop such "
        "covariates."
    )
    if infinite_indices(result):
        why = "the curve has no finite estimate on the link's scale."
    warn([Note("no-interval", f"{what} NaN where {why}")])


def about_bootstrap(replicates: Replicates, confidence: float) -> Iterator[Note]:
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
        yield Note(
            "failed-replicates", f"{report} The intervals rest on the other {n_fitted}."
        )
    if (n_fitted + 1) * (1 - confidence) / 2 < 1 - 1e-9:
        yield Note(
            "few-replicates",
            f"{n_fitted} replicates are too few for level={confidence:g}, so the "
            "intervals are too short. Raise n_resamples.",
        )


def _about_unfinished_proof(result: Result, excess: float) -> str:
    known = f"Another fit's loss could be up to {excess:.2g} of it lower. "
    return (
        "The proof stopped at its cap on work, so these thresholds are the best that a "
        f"local search found. {known if excess < 1 else ''}That mostly happens where "
        "the data have fewer bends than the model. Check that with "
        f"{way_to_test(result)}, or raise max_iter."
    )


def warn_unless_converged(result: Result) -> None:
    excess = np.fmax.reduce(result.solution.excess_bounds)
    if result.solution.converged:
        if result.settings.falls_short(excess):
            message = _about_unfinished_proof(result, excess)
            warn([Note("unfinished-proof", message)], ConvergenceWarning)
        return
    message = (
        f"The solver stopped at its cap, max_iter={result.settings.max_iter}, before "
        "it had finished."
    )
    if excess < 1:
        message += f" The loss is within {excess:.2g} of the least."
    warn([Note("unfinished-search", f"{message} Raise max_iter.")], ConvergenceWarning)
