"""The profile loss of jumps, which is constant between neighbouring values of x."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ctexpectile._solver.jumps.search import refit_other_jumps, search_jumps
from ctexpectile._solver.jumps.sets import jump_set
from ctexpectile._solver.problem import Fit
from ctexpectile._solver.profile_loss import (
    BendProfile,
    OneSample,
    Optimum,
    SublevelSet,
)


@dataclass(frozen=True)
class JumpFit(OneSample):
    """The profile loss of jumps in one sample at one level, under any loss.

    Its algorithms are in ``_solver/jumps/``.
    """

    def _search(
        self, count: int, start: Fit | None, n_jobs: int | None, prove: bool
    ) -> Optimum[Fit]:
        return search_jumps(self, count, prove)

    def sublevel_set(
        self, fit: Fit, index: int, allowance: float, on_bins: BendProfile | None
    ) -> SublevelSet:
        cutoff = max(fit.loss + allowance, self.problem.sample.loss_floor)
        return jump_set(self, fit, index, cutoff)

    def refitter(
        self, fit: Fit, index: int, on_bins: BendProfile | None
    ) -> Callable[[float], Fit | None]:
        return partial(refit_other_jumps, self, fit, index)
