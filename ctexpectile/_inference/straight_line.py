"""The straight line that a summary sets beside a bend of which it is not sure."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ctexpectile._inference.selection import likelihood_ratios
from ctexpectile._model.layout import Layout
from ctexpectile._model.shape import Shape
from ctexpectile._result import Result, once, refitted
from ctexpectile._solver.sample import distinct
from ctexpectile._typing import Array

# A threshold that is not needed still lowers the loss, by about a chi-square on two
# degrees of freedom, or three for a jump that may also bend. The line fits about as
# well unless the drop is in this upper tail, which is near the 5% point of sup-F.
_TAIL = {"bend": 0.03, "jump": 0.01}


@once
def straight_line(result: Result) -> Result:
    """Return the fit of the same levels with no threshold, and with any slope."""
    shape = Shape(through=result.layout.shape.through)
    layout = Layout(shape, 0, [], result.layout.centring, result.layout.origin)
    settings = replace(result.settings, non_crossing=False, percentiles=None)
    return refitted(replace(result, layout=layout, settings=settings, bic=None))


@once
def line_fits_as_well(result: Result) -> Array:
    """Say at which levels the thresholds gain no more over a line than chance would."""
    layout, line = result.layout, straight_line(result)
    if result.is_perfect or result.rows().n_observations <= layout.n_coordinates:
        return line.perfect_levels
    gains = likelihood_ratios(line, result)
    if result.settings.shared:
        gains = np.full(gains.size, gains.max())
    n_added = layout.n_coef + len(layout.free_thresholds) - line.layout.n_coef
    n_bends = min(len(layout.free_thresholds), len(layout.indices.changes))
    # No curve can gain more than a separate height at each value of x would.
    most = max(distinct(result.rows().x).size - 2, 2)
    dof = min(max(n_added, 2 * n_bends), most)
    return np.asarray(gains < chdtri(dof, _TAIL[layout.shape.noun]))
