"""The choice of the number of thresholds by a scaled BIC.

    BIC(K) = 2 K log n - sum over k <= K of X(k).

A jump is charged 2.5 log n in place of 2, or 3.5 if the slope may change too.

X(k) is the evidence for the kth threshold, on the scale of a chi-square. Under an
asymmetric loss or heteroscedastic noise, the drop L(k - 1) - L(k) is no chi-square. It
is first divided by its scale: with d the change in the fitted values, the sandwich
variance of the sum of d w r, over the sum of w d^2. That makes a ratio F on m degrees
of freedom, and X = (m - 1/2) log(1 + F / m) has nearly the same tail. For homoscedastic
noise at the mean, this is the usual BIC's n log(L(k - 1) / L(k)). Several levels
average their X. In a series, X is a likelihood ratio under autoregressive errors.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctexpectile._inference.auto_range import sketch_past_trim
from ctexpectile._inference.covariance.dependence import dependence_of
from ctexpectile._inference.covariance.level_sandwich import Recipe
from ctexpectile._inference.covariance.sandwich import analyse, level_fits
from ctexpectile._inference.series.serial import Serial
from ctexpectile._inference.working import working
from ctexpectile._result import Result, level_residuals, shared_threshold_fits
from ctexpectile._solver.linalg import weigh
from ctexpectile._solver.sample import Sample
from ctexpectile._typing import Array

# The least n in the penalty: on fewer rows, a search over thresholds finds a drop above
# 2 log n by chance too often. A larger value gives fewer false bends, and less power.
_FEWEST_ROWS_CHARGED = 40
# The extra penalties for a threshold among the trimmed rows, where a few outliers can
# make a bend. More resist outliers better, and miss more true bends near an end of x.
_OUTER_SURCHARGE = 2
# A jump's position counts as this many parameters. At 1, as in the usual BIC, a false
# jump is found in about 15% of samples of 40 rows. At 2, a third of the weak true ones
# are lost.
_JUMP_CHARGE = 1.5
# A number of thresholds is searched in full if its sketch comes so close to the least
# BIC. A full search seldom gains more on a sketch, and costs many times as much.
_CLOSE_TO_BEST = 4.0
# y counts as rounded only if it spans this many steps. Fewer would mistake counts or
# binary outcomes for rounding; more would let rounding errors pass for bends.
_FEWEST_ROUNDING_STEPS = 10


def select_by_bic(
    fit: Callable[..., Result],
    counts: list[int],
    most: int,
    advance: Callable[[int], object],
) -> Result:
    """Return the best result, with the criterion (or NaN) for 0 to ``most`` thresholds.

    ``fit`` takes a number of thresholds, and optionally a search. Once a number has
    lost, the next is first only sketched, and is searched in full if that comes close
    to the best. No more are tried once a fit is perfect, or leaves only the rounding of
    y.
    """
    criteria = np.full(most + 1, np.nan)
    seen: dict[int, Result] = {}
    smaller: Result | None = None
    evidence = 0.0
    for count in counts:
        best = np.nanmin(criteria, initial=np.inf)
        has_lost = smaller is not None and criteria[smaller.layout.n_thresholds] > best
        result = fit(count, sketch_past_trim) if has_lost else fit(count)
        if smaller and result.rows().n_observations <= result.layout.n_coordinates:
            break
        gain = _evidence(smaller, result)
        # A full search might keep a sketch's outer thresholds inside, and save their
        # cost.
        penalty = _penalty(result, 0 if has_lost else _OUTER_SURCHARGE)
        if has_lost and penalty - evidence - gain < best + _CLOSE_TO_BEST:
            result = fit(count)
            gain, penalty = (
                _evidence(smaller, result),
                _penalty(result, _OUTER_SURCHARGE),
            )
        evidence += gain
        criteria[count] = penalty - evidence
        advance(1)
        seen[count] = replace(result)  # The copy holds no residuals.
        smaller = result
        if result.is_perfect or _leaves_only_rounding(result):
            break
    return replace(seen[int(np.nanargmin(criteria))], bic=criteria)


def _evidence(smaller: Result | None, larger: Result) -> float:
    if smaller is None:
        return 0.0
    return np.inf if larger.is_perfect else likelihood_ratios(smaller, larger).mean()


def _penalty(result: Result, surcharge: float) -> float:
    region = result.region
    charged = (1 + surcharge * _is_outer(result)).sum() / result.n_levels
    n = max(result.rows().n_observations, _FEWEST_ROWS_CHARGED)
    shape = result.layout.shape
    n_coef, of_position = (1 + shape.can_bend, _JUMP_CHARGE) if shape.jumps else (1, 1)
    return float((n_coef + (0 if region.fixed else of_position)) * charged * np.log(n))


def _is_outer(result: Result) -> Array:
    """Say which thresholds lie among the few rows that are trimmed from an end of x.

    A long run of zeros that the curve predicts must not make all other rows outer ones.
    So under a link, rows also count by what they tell of the noise.
    """
    thresholds, region = result.solution.thresholds, result.region
    is_outer = (thresholds < region.low) | (thresholds > region.high)
    if not is_outer.any() or (rows := working(result).rows()).noise_information is None:
        return np.asarray(is_outer)
    counts = weigh(rows.noise_information, rows.repeats)
    left, right = (
        (side * (rows.x - thresholds[..., None]) > 0) @ counts for side in (-1, 1)
    )
    return np.asarray(is_outer & (np.minimum(left, right) < region.trim * counts.sum()))


def likelihood_ratios(smaller: Result, larger: Result) -> Array:
    """Return each level's evidence X for the larger model, as a chi-square.

    It is scaled by the larger model's scores.
    """
    drops = smaller.solution.losses - larger.solution.losses
    larger = working(larger)
    sample = larger.rows()
    layout = larger.layout
    dependence = dependence_of(sample)
    if isinstance(dependence, Serial):
        return _serial_evidence(smaller, larger, dependence)
    recipe = Recipe(layout.estimated_bends, larger.settings.small_sample_cov_type)
    estimate, score_variances = analyse(shared_threshold_fits(larger), recipe)
    before = sample.y - _curves(smaller, sample)
    after = level_residuals(larger)
    ratios = np.zeros(larger.n_levels)
    for level, score_variance in enumerate(score_variances):
        change = before[level] - after[level]
        size = score_variance.curvatures @ change**2
        bends = larger.derivatives(level)[layout.indices.changes + layout.indices.jumps]
        # A bend that one cluster makes alone may be that cluster's noise.
        if size > 0 and not score_variance.is_unknown(bends).any():
            variance = np.sum(
                dependence.terms(change[None], score_variance.scores) ** 2
            )
            ratios[level] = drops[level] / max(variance / size, sample.rounding**2)
    dof = estimate.dof
    return np.sign(ratios) * (dof - 0.5) * np.log1p(abs(ratios) / dof)


def _curves(result: Result, sample: Sample) -> Array:
    """Return each level's curve at these rows, which are centred as its own."""
    if sample is result.sample:
        return sample.y - level_residuals(result)
    layout, solution = result.layout, result.solution
    return np.array(
        [
            layout.shape.curve(sample.x, sample.z, thresholds, layout.origin, coef)
            for thresholds, coef in zip(solution.thresholds, solution.coef, strict=True)
        ]
    )


def _serial_evidence(smaller: Result, larger: Result, series: Serial) -> Array:
    """Return each level's evidence X in a series, as a likelihood ratio."""
    problem = larger.problem()
    ratios = np.zeros(larger.n_levels)
    for level, (fit, curve) in enumerate(
        zip(level_fits(larger), _curves(smaller, problem.sample), strict=True)
    ):
        fewer, more = (
            result.problem().design(result.solution.thresholds[level])
            for result in (smaller, larger)
        )
        if (curve != fit.fitted).any() and fit.scores.values.any():
            ratios[level] = series.likelihood_ratio((fewer, more), fit, curve)
    return ratios


def _leaves_only_rounding(result: Result) -> bool:
    """Say whether y is rounded, and the residuals vary no more than that explains.

    Rounding errors along a line form a sawtooth, whose teeth would pass for bends.
    They have the variance step^2 / 12.
    """
    sample = result.rows()
    variance = max(
        np.cov(each, aweights=sample.repeats, ddof=0)
        for each in level_residuals(result)
    )
    slack = 1.1 + 3 / np.sqrt(sample.n_observations)
    return _is_rounded(sample.y, float(np.sqrt(12 * variance / slack)))


def _is_rounded(y: Array, least_step: float) -> bool:
    """Say whether all values are whole steps apart, for some step at least so long."""
    values = np.unique(y)
    gaps = np.diff(values)
    if not gaps.size or gaps.min() < least_step:
        return False
    step = gaps.min()
    for gap in gaps[:100]:  # Euclid's algorithm
        while (rest := abs(gap - step * np.rint(gap / step))) > least_step / 2:
            gap, step = step, rest
    n_steps = np.rint(gaps / step).sum()
    steps = (values - values[0]) * (n_steps / np.ptp(values))
    on_lattice = abs(steps - steps.round()).max() < 1e-3
    return bool(on_lattice and step >= least_step and n_steps >= _FEWEST_ROUNDING_STEPS)
