"""Expectile levels that leave given shares of y below the curves, after Efron (1991).

The share below an expectile curve rises with its level tau, so each percentile is a
root-finding problem in tau.

Give each row the level at which the curve passes through it. A row on the curve has no
score, so that level is the same with the row or without it. A new row is therefore
exchangeable with the n old ones, and lies below the curve through the kth with
probability k / (n + 1), however many covariates there are. That is the share which is
matched, with interpolation between rows.

But a fit with d coordinates leaves about d rows beyond it at any level, and those rows
then decide it alone. So a curve stops at the level that leaves about 2 d rows beyond
it. It is shifted the rest of the way by a quantile of its leave-one-out residuals, as
in a jackknife prediction interval. That outward shift is the curve's *move*.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from ctexpectile._model.matrix import Matrix
from ctexpectile._model.shape import Parts
from ctexpectile._solver.als import fit_als
from ctexpectile._solver.feasible import FeasibleSet
from ctexpectile._solver.levels.ordered import OrderedCurves
from ctexpectile._solver.levels.solution import Solution
from ctexpectile._solver.linalg import Span, weigh
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.profiles.one_sample import SingleFit
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import Sample
from ctexpectile._solver.search.coordinate_descent import newton_descent
from ctexpectile._solver.search.optimise import Search
from ctexpectile._typing import Array

# The 2 in "2 d rows". More give a steadier curve, but leave more to the move, which
# follows the tail's shape less well than a level does.
_ROWS_PER_COORDINATE = 2
# Secant steps for one level, each a fit at fixed thresholds. More help only where ties
# make the share a coarse step function of tau.
_MOST_TRIALS = 12
# Full searches for the thresholds. Each costs a whole fit, and mends a share that the
# last one's change of thresholds has spoilt.
_MOST_SEARCHES = 3
# Exact leave-one-out fits for one move. Each costs a fit, and replaces the
# approximation r / (1 - h) at one extreme row.
_MOST_REFITS = 20
# Non-crossing fits to match the levels again, times the number of levels. More match
# the shares more closely, and each is a quadratic programme in all levels.
_MOST_ORDERED_TRIALS = 80
# The first secant slope. In the tails of a normal, the share's logit rises by about
# this much of the level's.
_USUAL_SLOPE = 0.6
# The least level for a share p is this times p^2. A uniform needs about p^2, and a
# skewed law's short tail far less. A lower floor reaches more, but the search slows.
_LEAST_LEVEL = 1 / 400
# A move is in proportion to a linear fit of |r| on x, kept above this share of its
# mean. A lower floor follows stronger heteroscedasticity, and magnifies some residuals.
_LEAST_SCALE = 0.25


def normal_levels(shares: Array) -> Array:
    """Return the levels whose expectiles have these shares of a normal below them.

    At the quantile z, tau = E(z - Y)+ / E|Y - z|, with E(z - Y)+ = phi(z) + z Phi(z).
    """
    z = ndtri(shares)
    shortfall = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) + z * shares
    return np.asarray(shortfall / (2 * shortfall - z))


def effective_rows(sample: Sample) -> float:
    """Return the effective sample size: Kish's, under sampling weights."""
    if sample.weights is None or sample.frequency:
        return sample.n_observations
    return float(sample.total_weight**2 / (sample.weights @ sample.weights))


def _units(sample: Sample) -> tuple[Array, float]:
    """Return the weight of one observation in each row, and of a new one."""
    unit_weights = np.broadcast_to(1.0, sample.x.size)
    if sample.weights is None or sample.frequency:
        return unit_weights, 1.0
    return sample.weights, sample.total_weight / effective_rows(sample)


def share_for_new_rows(sample: Sample, residuals: Array) -> float:
    """Return the share of new rows expected below a curve, given its residuals.

    That is k / (n + 1), for the rank k that 0 has among the residuals.
    """
    unit_weights, new = _units(sample)
    below = residuals < -sample.rounding
    count = float(weigh(below, sample.weights).sum()) + new / 2
    if below.any() and not below.all():
        last = np.where(below, residuals, -np.inf).argmax()
        first = np.where(below, np.inf, residuals).argmin()
        way = min(residuals[last] / (residuals[last] - residuals[first]), 1.0)
        count += (way * unit_weights[first] - (1 - way) * unit_weights[last]) / 2
    return count / (sample.total_weight + new)


def quantiles_for_new_rows(sample: Sample, values: Array, shares: Any) -> Array:
    """Return quantiles of ``values`` below which these shares of new rows would lie.

    This is the inverse of ``share_for_new_rows``. A share beyond the extreme values
    gets the extreme value.
    """
    unit_weights, new = _units(sample)
    order = values.argsort()
    weights = sample.row_weights[order]
    after = weights.cumsum()
    half = np.minimum(unit_weights[order], weights) / 2
    ranks = np.column_stack([after - weights + half, after - half]).ravel() + new / 2
    counts = np.multiply(shares, sample.total_weight + new)
    return np.asarray(np.interp(counts, ranks, values[order].repeat(2)))


def reachable(shares: Array, sample: Sample, n_coordinates: int) -> Array:
    """Return the shares that expectile levels must give, before any outward shift.

    A tail of fewer than 2 d rows is taken 90% of the way to that many. Stopping short
    keeps distinct shares distinct, and in order.
    """
    least = min(
        _ROWS_PER_COORDINATE * n_coordinates / (effective_rows(sample) + 1), 0.4
    )
    tails = np.minimum(shares, 1 - shares)
    return np.asarray(shares + np.sign(0.5 - shares) * 0.9 * (least - tails).clip(0))


class _Trial(NamedTuple):
    tau: float
    miss: float  # the share below, less its target
    fit: Fit


def slack(sample: Sample, share: float) -> float:
    """Return by how much a curve may miss its share before that counts as failure.

    That is one standard error, or 1.5 rows if that is more.
    """
    n = effective_rows(sample)
    return max(1.5 / n, float(np.sqrt(share * (1 - share) / n)))


def _tolerance(sample: Sample, share: float) -> float:
    """Return how closely a share is matched: half a row, or 0.1 standard errors.

    The greater of the two applies.
    """
    n = effective_rows(sample)
    return max(0.5 / n, 0.1 * float(np.sqrt(share * (1 - share) / n)))


def _limit(share: float) -> float:
    """Return the greatest absolute logit of tau that is tried for this share."""
    return float(-logit(max(_LEAST_LEVEL * min(share, 1 - share) ** 2, 1e-9)))


def _match(problem: Problem, share: float, tau: float, start: Fit) -> _Trial:
    """Find the level for one share, with the thresholds fixed at those of ``start``.

    It takes secant steps in the logits, and bisects where those leave the bracket.
    """
    sample, fit = problem.sample, start
    enough = _tolerance(sample, share) / 4
    limit = _limit(share)
    low = -np.inf
    high = np.inf
    tau_logit = logit(tau)
    slope = _USUAL_SLOPE
    trials: list[_Trial] = []
    for _ in range(_MOST_TRIALS):
        tau = float(expit(tau_logit))
        fit = replace(problem, taus=(tau,)).solve(fit.thresholds, fit)
        miss = share_for_new_rows(sample, fit.residuals[0]) - share
        trials.append(_Trial(tau, miss, fit))
        if abs(miss) <= enough or problem.is_perfect(fit):
            break
        error = logit(share + miss) - logit(share)
        if len(trials) > 1:
            before = trials[-2]
            rise = logit(share + miss) - logit(share + before.miss)
            slope = np.clip(
                rise / (tau_logit - logit(before.tau)), slope / 3, 3 * slope
            )
        low, high = (low, tau_logit) if miss > 0 else (tau_logit, high)
        ahead = tau_logit - error / slope
        ahead = np.clip(
            ahead if low < ahead < high else (low + high) / 2, -limit, limit
        )
        if abs(ahead - tau_logit) < 1e-6:
            break
        tau_logit = ahead
    # Where ties leave many levels as good, the mildest is the quickest to prove.
    least = max(min(abs(trial.miss) for trial in trials), enough)
    good = [trial for trial in trials if abs(trial.miss) <= least + 1e-12]
    return min(good, key=lambda trial: abs(trial.tau - 0.5))


def _ascending(taus: Array) -> tuple[float, ...]:
    """Return strictly ascending levels, where noise or ties left some out of order."""
    steps = 1e-6 * np.arange(taus.size)
    logits = np.maximum.accumulate(logit(taus) - steps) + steps
    kept = abs(logits - logit(taus)) < 1e-9
    return tuple(np.where(kept, taus, expit(logits)).tolist())


def calibrate(
    problem: Problem,
    region: Region,
    n_thresholds: int,
    shares: Array,
    search: Search,
    fit_all: Callable[[tuple[float, ...], Search], Solution],
) -> tuple[tuple[float, ...], Solution]:
    """Find the expectile levels that leave these shares of y below their curves.

    Return the levels, and ``fit_all`` at those. A global search for the thresholds at
    every trial level would be slow. So each level is first matched with the thresholds
    fixed at the mean's, and again after a local descent. Only then does it get a global
    search. If that changes the share by more than the tolerance, it is matched and
    searched again.
    """
    sample = problem.sample
    alone = problem.level(0)
    mean = search(replace(alone, taus=(0.5,)), region, n_thresholds).fit
    trials = []
    for share, tau in zip(shares.tolist(), normal_levels(shares), strict=True):
        trial = _match(alone, share, tau, mean)
        room = region.extended_past(mean.thresholds)
        feasible = FeasibleSet(room, alone.shape, alone.sample)
        profile = SingleFit(feasible, alone.tol, replace(alone, taus=(trial.tau,)))
        moved = newton_descent(profile, trial.fit)
        trials.append(
            trial if moved is trial.fit else _match(alone, share, trial.tau, moved)
        )
    starts = {trial.tau: trial.fit for trial in trials}
    known: dict[tuple[float, ...], Optimum] = {}

    def search_once(each: Problem, *arguments: Any, **options: Any) -> Optimum:
        if each.taus not in known:
            options["start"] = (
                starts.pop(each.taus[0], None) if len(each.taus) == 1 else None
            )
            known[each.taus] = search(each, *arguments, **options)
        return known[each.taus]

    taus = np.array([trial.tau for trial in trials])
    tolerances = np.array([_tolerance(sample, share) for share in shares])
    best = np.full(shares.size, np.inf)
    best_taus = taus.copy()
    for n_searches in range(1, _MOST_SEARCHES + 1):
        taus = np.array(_ascending(taus))
        solution = fit_all(tuple(taus.tolist()), search_once)
        for level, share in enumerate(shares.tolist()):
            fit = solution.alone(problem, level)[1]
            miss = abs(share_for_new_rows(sample, fit.residuals[0]) - share)
            if miss < best[level]:
                best[level] = miss
                best_taus[level] = taus[level]
            if miss > tolerances[level] and n_searches < _MOST_SEARCHES:
                trial = _match(alone, share, taus[level], fit)
                taus[level] = trial.tau
                starts[trial.tau] = trial.fit
        if (best <= tolerances).all():
            break
    levels = _ascending(best_taus)
    return levels, fit_all(levels, search_once)


def rematch_in_order(
    problem: Problem, solution: Solution, shares: Array
) -> tuple[tuple[float, ...], Solution]:
    """Match levels to their shares again, for non-crossing curves at fixed thresholds.

    The constraints tie the curves together, so all levels step at once in the logits. A
    level's step is halved when its error changes sign, and otherwise lengthened.
    """
    sample, taus = problem.sample, problem.taus
    tolerances = np.array([_tolerance(sample, share) for share in shares])
    problem = replace(problem, level_weights=tuple(solution.level_weights))
    limits = np.array([_limit(share) for share in shares])
    best = (taus, solution)
    least = np.inf
    fit = None
    lengths = np.full(shares.size, 1 / _USUAL_SLOPE)
    before = np.zeros(shares.size)
    for _ in range(max(_MOST_ORDERED_TRIALS // shares.size, 2)):
        fit = OrderedCurves(replace(problem, taus=taus)).solve(solution.thresholds, fit)
        achieved = np.array(
            [share_for_new_rows(sample, each) for each in fit.residuals]
        )
        misses = abs(achieved - shares) / tolerances
        if fit.loss < np.inf and misses @ misses < least:
            least = misses @ misses
            best = taus, replace(solution, coef=fit.coef, losses=fit.losses)
        if misses.max() <= 2:
            break
        errors = logit(achieved) - logit(shares)
        lengths *= np.where(errors * before < 0, 0.5, np.where(before, 1.3, 1.0))
        before = errors
        logits = logit(taus) - (lengths * errors).clip(-2, 2)
        taus = _ascending(expit(logits.clip(-limits, limits)))
    return best


class Move(NamedTuple):
    """The outward shift of a percentile curve, ``size * direction``."""

    direction: Array  # in the coefficients; at the rows, its mean is about 1
    size: float


def deleted_residuals(span: Span, residuals: Array, sample: Sample) -> Array:
    """Return approximate leave-one-out residuals, r / (1 - h) for the leverage h."""
    leverage = span.leverages()
    if sample.repeats is not None:
        leverage /= np.maximum(sample.repeats, 1.0)
    return np.asarray(residuals / np.maximum(1 - leverage, 0.05))


def move_to_share(problem: Problem, fit: Fit, steps: Array, share: float) -> Move:
    """Return the shift of one level's curve that leaves this share of new rows below.

    This is a location-scale model. The scale is a least-squares line of |r| on x, or a
    constant if the shape restricts the slopes. The move is that scale times a quantile
    of the leave-one-out residuals over it.
    """
    sample = problem.sample
    shape = problem.shape
    (residuals,) = fit.residuals
    count, x = fit.thresholds.size, sample.x
    tilt = 0.0
    centre = np.average(x, weights=sample.weights)
    if shape.holds_line and not shape.segments(count).is_bounded:
        sizes = weigh(abs(residuals), sample.weights)
        offsets = x - centre
        tilt = (sizes @ offsets) / (weigh(offsets, sample.weights) @ offsets)
        tilt /= max(sizes.sum() / sample.total_weight, np.finfo(float).tiny)
        tilt = np.clip(tilt, *(_LEAST_SCALE - 1) / offsets[[-1, 0]])
    anchor = fit.thresholds[0] if count else sample.origin
    height = np.array(1 + tilt * (anchor - centre))
    parts = Parts(height, np.full(count + 1, tilt), np.zeros(len(sample.z)))
    jacobian = problem.design(fit.thresholds, steps)
    span = Span(jacobian, problem.weights(fit.residuals)[0])
    scale = 1 + tilt * (x - centre)
    scaled = deleted_residuals(span, residuals, sample) / scale
    # Deleting an extreme row changes other rows' IRLS weights, which r / (1 - h)
    # ignores. So the rows that decide the quantile are refitted exactly.
    outward = np.sign(share - 0.5)
    refitted = np.zeros(x.size, dtype=bool)
    n_deciding = int(min(share, 1 - share) * (effective_rows(sample) + 1)) + 1
    for _ in range(_MOST_REFITS):
        extreme = np.argpartition(-outward * scaled, n_deciding)[:n_deciding]
        extreme = extreme[~refitted[extreme]]
        if not extreme.size:
            break
        row = extreme[(outward * scaled[extreme]).argmin()]
        scaled[row] = _left_out(problem, jacobian, residuals, row) / scale[row]
        refitted[row] = True
    return Move(shape.join(parts), float(quantiles_for_new_rows(sample, scaled, share)))


def _left_out(problem: Problem, jacobian: Matrix, residuals: Array, row: int) -> float:
    """Return a row's residual from the fit without one observation in it."""
    sample = problem.sample
    weights = sample.row_weights.copy()
    # The sliver that is left keeps a row that alone decides something on the curve.
    weights[row] = max(weights[row] - _units(sample)[0][row], 1e-6 * weights[row])
    fit = fit_als(
        jacobian, residuals, weights, problem.taus[0], start=residuals, tol=1e-3
    )
    return float(fit.residuals[row])
