"""Running either test for a bend, CUSUM or sup-F, from the null fit to its draws."""

from typing import NamedTuple

import numpy as np

from ctexpectile._inference.covariance.sandwich import score_variances
from ctexpectile._inference.testing import cusum, sup_f
from ctexpectile._inference.testing.gaussian import Drawing
from ctexpectile._inference.testing.null import Draws, default_candidates, null_scores
from ctexpectile._inference.working import working
from ctexpectile._parallel import one_blas_thread
from ctexpectile._result import Result
from ctexpectile._solver.region import Region
from ctexpectile._typing import Array

# CUSUM's process is linear between the values of x, so it needs no candidates there.
# F(t) can peak between them. More candidates find that peak better, and slow each draw.
_FEWEST_CANDIDATES = {"cusum": 0, "lr": 64}


class Outcome(NamedTuple):
    candidates: Array
    process: Array  # (n_levels, n_candidates)
    draws: Draws
    share_removed: float  # of the null model's loss, by the best hinge at any level
    ratio: float  # the sup-F statistic
    position: float  # the candidate at which that is reached


def _cov_type_of_draws(null: Result, method: str) -> str:
    """Return the kind of scores that the draws use.

    Sup-F cannot do without a correction for leverage. It flips signs, so it needs the
    size of each row's own error, where CUSUM needs that error's variance. Clusters have
    no model of the noise, so ``"auto"`` corrects them for leverage under both tests.
    """
    cov_type = null.settings.cov_type
    if cov_type == "auto" and null.rows().clusters is not None:
        return "hc4"
    if method == "lr":
        return {"hc0": "hc4", "auto": "sign flips"}.get(cov_type, cov_type)
    return cov_type


def run_test(
    null: Result,
    bent: Result | None,
    method: str,
    region: Region,
    grid: Array | None,
    drawing: Drawing,
) -> Outcome:
    """Test at the grid's candidates, or else throughout the region.

    With ``trim="auto"``, the range is extended if the process is greatest at an end.
    The draws take their scores from ``bent``, if that is given, and else from the null
    fit.
    """
    test = cusum if method == "cusum" else sup_f
    cov_type = _cov_type_of_draws(null, method)
    given = None if bent is None else [each.scores for each in score_variances(bent)]
    while True:
        candidates = grid
        if candidates is None:
            fewest = _FEWEST_CANDIDATES[method]
            candidates = default_candidates(
                null.rows(), null.layout.shape, region, null.n_levels, fewest
            )
        scores = null_scores(
            working(null), candidates, cov_type, given, of_scores=method == "lr"
        )
        process = test.process(scores)
        peaks = candidates[abs(process).argmax(axis=1)[process.any(axis=1)]]
        wider = region.extended_to(peaks)
        if grid is not None or wider is region:
            break
        region = wider
    with one_blas_thread():  # The draws magnify any rounding in their covariance.
        draws = test.draws(scores, drawing)
    ratios = sup_f.process(scores).max(axis=0)
    return Outcome(
        candidates,
        np.where(draws.scales[:, None] > 0, process, 0.0),
        draws,
        float(sup_f.shares_removed(scores).max()),
        float(ratios.max()),
        float(candidates[ratios.argmax()]),
    )
