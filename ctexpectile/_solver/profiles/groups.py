"""The profile loss of several samples that share their bends."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, starmap
from typing import Self

import numpy as np

from ctexpectile._model.shape import Shape
from ctexpectile._solver.bounds.active_set import BoundedScan, scan_of
from ctexpectile._solver.bounds.curves import Curve, Kind, add_curves
from ctexpectile._solver.bounds.scan import Scan
from ctexpectile._solver.problem import Fit, Problem, ProfilePoint
from ctexpectile._solver.profile_loss import ProfileBounds, Relaxation
from ctexpectile._solver.profiles.bends import Bends
from ctexpectile._typing import Array

# A group's scan takes up to a megabyte. Past so many groups, it is made anew each time.
_MOST_SCANS_KEPT = 200


@dataclass(frozen=True)
class GroupFits(ProfilePoint):
    """Each group's fit at the shared thresholds."""

    parts: tuple[Fit, ...]

    @classmethod
    def of(cls, thresholds: Array, parts: list[Fit]) -> "GroupFits":
        return cls(
            thresholds=thresholds,
            loss=sum(part.loss for part in parts),
            losses=np.concatenate([part.losses for part in parts]),
            converged=all(part.converged for part in parts),
            parts=tuple(parts),
        )


@dataclass(frozen=True)
class GroupSum(Bends[GroupFits]):
    """The sum of several samples' profile losses, each with its level's weight.

    With ``limits``, a row for each group, a group sees the threshold clipped to those.
    Its loss is then constant beyond the range that its own x can identify.
    """

    groups: tuple[Problem, ...]
    limits: Array | None = None

    @property
    def problems(self) -> tuple[Problem, ...]:
        return self.groups

    @cached_property
    def x(self) -> Array:
        """All rows' x, and any limits, at which the loss has a kink too."""
        limits = np.empty(0) if self.limits is None else self.limits.ravel()
        return np.sort(np.concatenate([limits, *(p.sample.x for p in self.groups)]))

    def parts(self, fit: GroupFits) -> tuple[Fit, ...]:
        return fit.parts

    def with_shape(self, shape: Shape) -> Self:
        groups = tuple(replace(group, shape=shape) for group in self.groups)
        return replace(self, groups=groups).within(self.region)

    def seen_by(self, group: int, thresholds: Array) -> Array:
        if self.limits is None:
            return thresholds
        return thresholds.clip(*self.limits[group])

    def solve(self, thresholds: Array, start: GroupFits | None = None) -> GroupFits:
        parts = [
            problem.solve(self.seen_by(group, thresholds), _part_of(start, group))
            for group, problem in enumerate(self.groups)
        ]
        return GroupFits.of(thresholds, parts)

    def relax(
        self, lows: Array, highs: Array, start: GroupFits | None
    ) -> Relaxation[GroupFits]:
        """Bound the loss in a gap, letting each group bend at its own position."""
        parts = [
            problem.solve_in_gaps(
                self.seen_by(group, lows),
                self.seen_by(group, highs),
                _part_of(start, group),
            )[0]
            for group, problem in enumerate(self.groups)
        ]
        fit = GroupFits.of(lows, parts)
        return Relaxation(fit.loss, False, fit)

    def bounds(self, others: Array, knots: Array) -> ProfileBounds[GroupFits] | None:
        return _SumOfBounds(self, others, knots) if self.is_squared else None


def _part_of(fit: GroupFits | None, group: int) -> Fit | None:
    return None if fit is None else fit.parts[group]


class _SumOfBounds:
    """Bounds on the groups' summed profile loss: the sum of each group's bounds."""

    def __init__(self, profile: GroupSum, others: Array, knots: Array) -> None:
        self._profile = profile
        self._others = others
        self._knots = knots
        self._kept = list(
            map(self._scan, range(len(profile.groups))[:_MOST_SCANS_KEPT])
        )
        self.is_exact = profile.asymmetry == 1 and self._kept[0].is_exact

    def _scan(self, group: int) -> Scan | BoundedScan:
        knots = self._profile.seen_by(group, self._knots)
        return scan_of(self._profile.groups[group], self._others, knots)

    def set_knots(self, knots: Array) -> None:
        self._knots = knots
        for group, scan in enumerate(self._kept):
            scan.set_knots(self._profile.seen_by(group, knots))

    def curve(self, fit: GroupFits | None, kind: Kind) -> Curve:
        def of_group(group: int, scan: Scan | BoundedScan) -> Curve:
            curve = scan.curve(_part_of(fit, group), kind, with_chords=kind == "lower")
            if curve.chords is not None:
                # A group's chord across part of a cell says nothing of the whole.
                widths = np.diff(self._profile.seen_by(group, self._knots))
                curve.chords[
                    :, (widths > 0) & (widths < np.diff(self._knots))
                ] = -np.inf
            return curve

        rest = range(len(self._kept), len(self._profile.groups))
        scans = chain(self._kept, map(self._scan, rest))
        return add_curves(starmap(of_group, enumerate(scans)))
