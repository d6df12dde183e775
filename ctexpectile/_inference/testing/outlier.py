"""The one row, if any, on which a test's verdict could rest.

Leaving row i out lowers the null model's sum of squares L by d = w r^2 / (1 - h). Its
externally studentised residual is the root of (n - p - 1) d / (L - d), and the greatest
of those is judged by Bonferroni's bound, as in the usual test for an outlier.
"""

import numpy as np
from scipy.special import stdtr

from ctexpectile._inference.covariance.level_sandwich import jacobian
from ctexpectile._inference.covariance.moderation import LEVERAGE_TOLERANCE
from ctexpectile._inference.working import working, working_rows
from ctexpectile._result import Result, fit_of_level
from ctexpectile._solver.linalg import Span

# The significance level of that test. A larger one repeats the test for a bend more
# often.
_SIGNIFICANCE = 0.01
# A row cannot decide the verdict if its d is below this share of what the best bend
# removes. A smaller share repeats more tests of clear bends under heavy tails.
_LEAST_SHARE = 0.25


def outlying_row(null: Result, share_removed: float) -> int | None:
    """Return the index of an outlying row that may decide the test, or ``None``.

    ``share_removed`` is the share of the null model's loss that the best bend removes.
    """
    kept = working_rows(*fit_of_level(null, null.central_level)[1:])
    _, problem, fit = fit_of_level(working(null), null.central_level)
    sample = problem.sample
    if null.perfect_levels.any():
        return None
    span = Span(
        jacobian(problem, fit.thresholds, null.layout.estimated_bends),
        sample.row_weights,
    )
    losses = sample.row_weights * span.project_out(fit.residuals[0]) ** 2
    remaining = 1 - span.leverages()
    drops = losses / np.where(remaining > LEVERAGE_TOLERANCE, remaining, np.inf)
    if sample.repeats is not None:
        drops[sample.repeats > 1] = 0.0
    row, total = int(drops.argmax()), losses.sum()
    dof = sample.n_observations - len(span.basis) - 1
    if dof < 1 or drops[row] <= _LEAST_SHARE * share_removed * total:
        return None
    studentised = np.sqrt(dof * drops[row] / max(total - drops[row], 1e-12 * total))
    pvalue = 2 * sample.n_observations * stdtr(dof, -studentised)
    if pvalue >= _SIGNIFICANCE:
        return None
    return row if kept is None else int(kept[row])
