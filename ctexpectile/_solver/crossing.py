"""Where a profile loss meets its cutoff."""

from collections.abc import Callable

from scipy.optimize import brentq


def find_crossing(
    excess: Callable[[float], float], start: float, stop: float, precision: float
) -> float:
    """Return the threshold between two others at which ``excess`` changes sign.

    The search runs over shares of the distance, so ``precision`` is one, and the units
    of x do not matter.
    """

    def at_share(share: float) -> float:
        return excess(stop if share == 1 else start + share * (stop - start))

    return start + float(brentq(at_share, 0.0, 1.0, xtol=precision)) * (stop - start)
