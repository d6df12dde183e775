"""A check that groups observed at the same times do not share their noise.

Let e be a group's scores over their root mean square. At each time, P is the sum of
e e' over the ordered pairs of different groups. Its mean is 0 if the groups are
independent. That is tested by a t ratio, whose variance allows for an AR(1) in P.
Without ``time``, the values of x serve as times.
"""

import numpy as np

from ctexpectile._result import Result, level_residuals

# The one-sided normal quantile for 1%. P's skewness makes the test more cautious.
_CRITICAL_Z = 2.33
# A correlation r among m groups multiplies a variance by 1 + (m - 1) r. Less than this
# widens an interval by about a tenth, which is not worth a warning.
_LEAST_DESIGN_EFFECT = 1.25
# With fewer common times, P's own variance is too uncertain for that quantile.
_FEWEST_TIMES = 8


def common_correlation(results: list[Result]) -> float | None:
    """Return the mean correlation between the groups' scores, if it is clear and large.

    Only groups with one row at each time are checked.
    """
    times, scores = [], []
    for result in results:
        sample = result.rows()
        time = sample.x if sample.time is None else sample.time
        is_single = sample.repeats is None and np.unique(time).size == time.size
        if is_single and not result.perfect_levels[0]:
            residuals = level_residuals(result)
            group_scores = result.problem().weights(residuals)[0] * residuals[0]
            group_scores /= np.sqrt(sample.row_weights)
            times.append(time)
            scores.append(group_scores / np.sqrt(np.mean(group_scores**2)))
    if len(times) < 2:
        return None
    codes = np.unique(np.concatenate(times), return_inverse=True)[1]
    e, counts = np.concatenate(scores), np.bincount(codes)
    squares = np.bincount(codes, e**2)
    products = (np.bincount(codes, e) ** 2 - squares)[counts > 1]
    if products.size < _FEWEST_TIMES:
        return None
    centred = products - products.mean()
    variance = max(centred @ centred, np.finfo(float).tiny)
    phi = np.clip(centred[1:] @ centred[:-1] / variance, 0.0, 0.9)
    z = products.sum() / np.sqrt(variance * (1 + phi) / (1 - phi))
    if z < _CRITICAL_Z or 1 + products.sum() / squares.sum() < _LEAST_DESIGN_EFFECT:
        return None
    return float(products.sum() / ((counts - 1) @ squares))
