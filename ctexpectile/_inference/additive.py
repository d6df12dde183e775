"""Inference for a sum of bent lines, one column at a time.

A column's own model has the others' segments and steps as covariates. So its profile
intervals follow its own thresholds through their confidence sets, and allow for the
others' to first order, as Wald's interval does. What belongs to no one column, such as
an effect or a point on the curve, takes the widest limits that any column gives it.
"""

import numpy as np

from ctexpectile._additive import AdditiveResult
from ctexpectile._inference.intervals.wald import reported_covariance, standard_errors
from ctexpectile._model.layout import Indices, Layout, name_of
from ctexpectile._model.shape import Parts
from ctexpectile._result import Result
from ctexpectile._solver.levels.solution import Solution
from ctexpectile._typing import Array

# The columns' models are kept while their rows hold so many numbers in all. More would
# save repeating their confidence sets, and take more memory.
_MOST_NUMBERS_KEPT = 20_000_000


def column_result(model: AdditiveResult, index: int) -> Result:
    """Return a sum of bent lines as the ``Result`` of one column's model.

    The other columns' segments and steps are its covariates, and those steps have no
    effect.
    """
    if index in model.columns:
        return model.columns[index]
    assert model.training is not None
    term, settings = model.terms[index], model.settings
    others = model.others(index, model.training.X, with_steps=True)
    sample, centring, features = model.sample(index, term.shape, others)
    count, effects = term.thresholds.size, others.effects[centring.kept]
    anchor = term.thresholds[0] if count else sample.origin
    height = (
        model.intercept + term.slopes[0] * anchor + effects @ centring.z - centring.y
    )
    coef = term.shape.join(Parts(np.array(height), term.slopes, effects))[None]
    problem = settings.problem(sample, term.shape)
    if np.delete(others.effects, centring.kept).any():  # Those are aliased here.
        coef = problem.solve(term.thresholds).coef
    losses = problem.evaluate(term.thresholds, coef).losses
    solution = Solution(
        thresholds=term.thresholds[None],
        coef=coef,
        losses=losses,
        excess_bounds=np.array([term.excess_bound]),
        level_weights=np.ones(1),
        binding=np.zeros(0, dtype=bool),
        n_iter=0,
        converged=model.converged,
        passed_over=(term.passed_over,),
        has_idle_covariates=len(model.terms) > 1,
    )
    result = Result(
        settings,
        features,
        Layout(
            term.shape, count, term.region.estimated(count), centring, sample.origin
        ),
        term.region,
        solution,
        losses / sample.total_weight,
        sample,
        model.description,
        bic=term.bic,
        given_weight=model.given_weight,
        is_term=True,
    )
    if len(model.terms) * sample.x.size * coef.size <= _MOST_NUMBERS_KEPT:
        model.columns[index] = result
    return result


def linear_effects(model: AdditiveResult, index: int) -> slice:
    """Return the slice of one term's covariates that holds the linear covariates."""
    first = sum(
        len(term.loadings(term.is_free))
        for k, term in enumerate(model.terms)
        if k != index
    )
    return slice(first, first + model.effects.size)


def parameters(model: AdditiveResult) -> tuple[Array, list[str]]:
    """Return the intercept, the slopes and changes, the effects and thresholds."""
    names = model.features.covariate_names
    slopes: dict[str, float] = {}
    thresholds = {}
    for k, term in enumerate(model.terms):
        column = model.name(k)
        slopes[name_of(column, "slope", 0)] = term.slopes[0]
        for index, change in enumerate(np.diff(term.slopes)):
            slopes[name_of(column, "slope change", index)] = change
            thresholds[name_of(column, "threshold", index)] = term.thresholds[index]
    values = np.r_[
        model.intercept, [*slopes.values()], model.effects, [*thresholds.values()]
    ]
    return values, [
        "intercept",
        *slopes,
        *(names[k] for k in model.linear),
        *thresholds,
    ]


def parameter_intervals(
    model: AdditiveResult, columns: list[tuple[Indices, Array]]
) -> Array:
    """Return intervals for ``parameters``, from those of each term's own quantities."""
    slopes, thresholds, shared = [], [], []
    for index, (indices, intervals) in enumerate(columns):
        slopes.append(intervals[[indices.slopes[0], *indices.changes]])
        thresholds.append(intervals[indices.thresholds])
        effects = indices.effects[linear_effects(model, index)]
        shared.append(intervals[[indices.intercept, *effects]])
    common = widest(shared)
    return np.vstack([common[:1], *slopes, common[1:], *thresholds])


def parameter_errors(model: AdditiveResult) -> Array:
    """Return the standard errors of ``parameters``, from the columns' own models."""
    results = (column_result(model, index) for index in range(len(model.terms)))
    columns = [
        (each.layout.indices, np.outer(standard_errors(each)[0], [-1, 1]))
        for each in results
    ]
    return parameter_intervals(model, columns)[:, 1]


def parameter_covariance(model: AdditiveResult) -> Array:
    """Return the covariance of ``parameters``, with ``parameter_errors`` as its errors.

    The correlations are those of the first column's model. In it, moving another
    column's threshold by d is a step with the coefficient -(slope change) d. Each
    column models the noise along its own x, so their errors differ a little.
    """
    result = column_result(model, 0)
    indices, unit = result.layout.indices, np.eye(result.layout.indices.size)
    covariates = unit[indices.effects]
    linear = linear_effects(model, 0)
    of_slopes, of_steps = iter(covariates), iter(covariates[linear.stop :])
    slopes = [unit[[indices.slopes[0], *indices.changes]]]
    thresholds = [unit[indices.thresholds]]
    for term in model.terms[1:]:
        segments = np.zeros((term.slopes.size, len(unit)))
        for loading in term.loadings(term.is_free):
            segments += np.outer(loading, next(of_slopes))
        slopes.append(np.diff(segments, axis=0, prepend=0.0))
        moves = np.zeros((term.thresholds.size, len(unit)))
        for k in term.estimated:
            moves[k] = -next(of_steps) / np.diff(term.slopes)[k]
        thresholds.append(moves)
    rows = np.vstack(
        [unit[indices.intercept], *slopes, covariates[linear], *thresholds]
    )
    covariance = rows @ np.nan_to_num(reported_covariance(result)) @ rows.T
    errors, sizes = parameter_errors(model), np.sqrt(covariance.diagonal().clip(0.0))
    factors = errors / np.where(sizes > 0, sizes, np.inf)
    covariance *= np.outer(factors, factors)
    np.fill_diagonal(covariance, errors**2)
    return np.asarray(covariance)


def widest(intervals: list[Array]) -> Array:
    """Return the least lower and the greatest upper limits, along the last axis."""
    every = np.array(intervals)
    return np.stack([every[..., 0].min(axis=0), every[..., 1].max(axis=0)], axis=-1)
