"""Taking values back to y's original scale, by a function that the user gives."""

from collections.abc import Callable

import numpy as np

from ctexpectile._typing import Array

# Values at which the function is tried. More find its turning point more exactly.
_N_TRIALS = 2001
# A step back by less than this share of the function's size is its rounding.
_ROUNDING = 1e-9


def monotone_inverse(
    function: Callable[[Array], Array], values: Array, centre: float
) -> Callable[[Array], Array]:
    """Return the function, held constant past the monotone stretch around ``centre``.

    Only that stretch inverts the transform. A band for a square root may reach below 0,
    where squaring would turn it up again; it belongs at 0. ``values`` are all that the
    answer will be given.
    """

    def checked(values: Array) -> Array:
        with np.errstate(all="ignore"):  # A band may leave the function's domain.
            found = np.asarray(function(values.ravel().copy()), dtype=float)
        if found.size != values.size:
            raise ValueError(
                "inverse_func must return one number for each that it is given, as "
                "np.exp does."
            )
        return found.reshape(values.shape)

    finite = values[np.isfinite(values)]
    even = np.linspace(finite.min(), finite.max(), _N_TRIALS)
    trials = np.union1d(even, finite)
    images = checked(trials)
    sizes = np.nan_to_num(abs(images), posinf=0.0)
    slack = _ROUNDING * (sizes[:-1] + np.median(sizes))
    rises, falls = images[1:] >= images[:-1] - slack, images[1:] <= images[:-1] + slack
    place = trials.searchsorted(centre)
    # The steps from one trial to the next that say which way the function runs.
    strict = np.flatnonzero(rises != falls)
    if not strict.size:
        return checked
    nearest = strict[abs(strict - place).argmin()]
    breaks = np.flatnonzero(~(rises if rises[nearest] else falls))
    low = trials[breaks[breaks < nearest] + 1].max(initial=-np.inf)
    high = trials[breaks[breaks > nearest]].min(initial=np.inf)
    return lambda values: checked(values.clip(low, high))
