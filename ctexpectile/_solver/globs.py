"""A lower bound on the least check loss of many rows, from a few of them.

This is the preprocessing of Portnoy and Koenker (1997, Statistical Science 12,
279-300). A pilot fit to a subsample shows which rows lie near the curve. All the others
above it are merged into one row, a *glob*, and so are those below. The check loss is
convex, so merging can only lower it, and it changes nothing unless a merged row crosses
the curve.
"""

from dataclasses import replace

import numpy as np

from ctexpectile._solver.irls import Programme, Solved
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.simplex import fit_simplex
from ctexpectile._typing import Array

# So many rows are kept for each row of the pilot. They then reach about three of its
# standard errors to either side of the curve.
_KEPT = 1.5
# Globs pay only if the pilot has at most this share of the rows.
_LARGEST_PILOT = 0.1


def simplex_on_fewer_rows(programme: Programme, start: Array, target: float) -> Solved:
    """Find on which side of ``target`` the least check loss lies, as ``fit_simplex``.

    The residuals that are returned may be those of the few rows alone.
    """
    design, n = programme.design, programme.y.size
    n_pilot = (n * len(design)) ** (2 / 3)
    if n_pilot > _LARGEST_PILOT * n or not isinstance(design, np.ndarray):
        return fit_simplex(programme, start, target)
    some = slice(None, None, int(n / n_pilot) | 1)
    pilot = fit_simplex(programme.rows(some), start[some])
    y = programme.y - programme.offset
    residuals = y - pilot.coef @ design
    # The pilot's error at a row is in proportion to the root of that row's leverage.
    distances = residuals**2 / (Span(design, None).leverages() + np.finfo(float).tiny)
    is_near = distances <= np.quantile(distances[some], _KEPT * n_pilot / n)
    near = programme.rows(np.flatnonzero(is_near))
    sides = np.array(
        [programme.above * (residuals > 0), programme.below * (residuals < 0)]
    )
    sides[:, is_near] = 0.0
    totals = sides.sum(axis=1)
    divisors = np.where(totals > 0, totals, 1.0)
    fewer = replace(
        programme,
        design=np.hstack([near.design, design @ sides.T / divisors]),
        offset=0.0,
        y=np.append(y[is_near], sides @ y / divisors),
        above=np.append(np.full(near.y.size, near.above), [totals[0], 0.0]),
        below=np.append(np.full(near.y.size, near.below), [0.0, totals[1]]),
    )
    bound = fit_simplex(fewer, fewer.y - pilot.coef @ fewer.design, target)
    if bound.loss >= target:
        return bound
    left = y - bound.coef @ design
    if np.where(left > 0, programme.above, -programme.below) @ left < target:
        return bound
    return fit_simplex(programme, residuals, target)
