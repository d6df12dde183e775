"""The profile of one threshold among several, from sums over the rows made once.

With the weights w held at the best fit's, the loss at any thresholds is least squares
on their hinges, whose inner products ``sums.py`` gives without the rows. That is exact
at the mean. Elsewhere its error falls as the rows grow in number, and the ends of a set
are corrected by exact fits. Many positions are refitted at once, by Newton steps and
jumps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctexpectile._shape import NO_THRESHOLDS
from ctexpectile._solver.bounds.hinge_sums import HingeSums, products
from ctexpectile._solver.hinges import hinges_across
from ctexpectile._solver.linalg import Span
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import distinct
from ctexpectile._solver.search.coordinate_descent import rivals
from ctexpectile._solver.several.held import held_fit
from ctexpectile._typing import Array

_FEWEST_ROWS = 1000
_MOST_KNOTS = 50_000
_N_EVEN, _N_NEAR, _N_FINE = 24, 14, 10
_N_STEPS = 4
# Jumps, as shares of a threshold's room.
_ACROSS = np.linspace(0, 1, 6)[:, None]
_NEARBY = np.array([-0.08, -0.03, -0.01, 0.01, 0.03, 0.08])[:, None]
_MOST_MINIMA = 4
_MOST_REFINEMENTS = 8
_MOST_CORRECTIONS = 4
_CLOSE = 0.02  # of the allowance: one more step then leaves a far smaller miss
_RIDGE = 1e-14
# The table must give the fit's own loss to within this share of the loss for each row.
_ACCURACY = 0.05
# A crossing is interpolated over at most this share of the allowance.
_STEEPEST = 0.3
# A rival is a minimum within so many times the loss for each row.
_RIVAL_MARGIN = 30


def can_table(problem: Problem) -> bool:
    shape = problem.shape
    return problem.sample.x.size > _FEWEST_ROWS and shape.is_free and not shape.is_ramp


class _Level(NamedTuple):
    sums: HingeSums
    scores: Array  # y's products with the hinge at each cell's start, and with its step
    loss: float  # without any hinge


class _Path(NamedTuple):
    """Fits in ascending order of the held threshold."""

    thresholds: Array
    losses: Array


class TabledProfile:
    """Confidence sets for any of one fit's thresholds, and any cutoff."""

    def __init__(self, problem: Problem, region: Region, fit: Fit) -> None:
        self._problem = problem
        self._fit = fit
        sample, shape = problem.sample, problem.shape
        values = distinct(sample.x)
        self._knots = np.union1d(values[:: values.size // _MOST_KNOTS + 1], values[-1])
        hinges = hinges_across(shape, sample.x, self._knots)
        self._levels = []
        line = problem.design(NO_THRESHOLDS)
        for share, w in zip(
            problem.level_weights, problem.weights(fit.residuals), strict=True
        ):
            span = Span(line, share * w)
            rest = span.project_out(sample.y)
            at_knots, slopes = hinges.sums(share * w * rest)
            scores = np.array([at_knots[:-1], slopes])
            self._levels.append(
                _Level(HingeSums(hinges, span), scores, share * w @ rest**2)
            )
        self._reaches: dict[tuple[float, float], Array] = {}
        # Rounding spoils the sums if y has next to no noise, or x an extreme outlier.
        error = self._evaluate(fit.thresholds[None])[0][0] - fit.loss
        self.is_accurate = abs(error) < _ACCURACY * fit.loss / sample.x.size
        if not self.is_accurate:
            return
        margin = 1 + _RIVAL_MARGIN / sample.x.size
        starts = rivals(problem, region.without_grid(), fit, fit.loss * margin)
        found, losses = self._descend(region, np.array([fit.thresholds, *starts]), None)
        self._minima = [fit.thresholds]
        apart = np.ptp(sample.x) / np.sqrt(sample.x.size) / 4
        for k in losses.argsort().tolist():
            is_new = all(abs(found[k] - seen).max() > apart for seen in self._minima)
            if (
                is_new
                and losses[k] < fit.loss * margin
                and len(self._minima) < _MOST_MINIMA
            ):
                self._minima.append(found[k])
        self._paths: dict[tuple, _Path] = {}

    def _evaluate(
        self, thresholds: Array, free: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the loss of each row of thresholds, and the free ones' Newton steps.

        With the hinges' coefficients d profiled out, a move e adds the steps s times d
        e.
        """
        n_fits, count = thresholds.shape
        cells = (self._knots.searchsorted(thresholds, "right") - 1).clip(
            0, self._knots.size - 2
        )
        offsets = thresholds - self._knots[cells]
        (i, j), k = np.triu_indices(count, 1), np.arange(count)
        losses, gradient = np.zeros(n_fits), np.zeros((n_fits, count))
        curvature = np.zeros((n_fits, count, count))
        for sums, scores, loss in self._levels:
            points = sums.at(cells).moved(offsets)
            hh, hs, ss = np.empty((3, n_fits, count, count))
            hh[:, i, j], hs[:, i, j], hs[:, j, i], ss[:, i, j] = products(
                points.part(i), points.part(j)
            )
            hh[:, j, i] = hh[:, i, j]
            hh[:, k, k] = abs(points.hh) + _RIDGE * sums.sizes[cells] + 1e-280
            on_s = scores[1, cells]
            on_h = scores[0, cells] + offsets * on_s
            if free is None:
                losses += loss - (
                    np.linalg.solve(hh, on_h[..., None])[..., 0] * on_h
                ).sum(1)
                continue
            ss[:, j, i], hs[:, k, k], ss[:, k, k] = ss[:, i, j], points.hs, points.ss
            solved = np.linalg.solve(hh, np.dstack([on_h, hs]))
            d, across = solved[..., 0], hs.swapaxes(1, 2) @ solved
            losses += loss - (d * on_h).sum(axis=1)
            gradient += d * (on_s - across[..., 0])
            curvature += d[:, :, None] * (ss - across[..., 1:]) * d[:, None]
        steps = np.zeros_like(thresholds)
        if free is not None:
            curvature = curvature[:, free[:, None], free]
            diagonal = np.einsum("mii->mi", curvature)
            diagonal += 1e-6 * abs(diagonal) + 1e-280
            steps[:, free] = np.linalg.solve(curvature, gradient[:, free, None])[..., 0]
        return losses, steps

    def _allowed(self, region: Region, thresholds: Array, index: int) -> Array:
        """Move each threshold into its reach, and push the rest away from one."""
        sample, count = self._problem.sample, thresholds.shape[1]
        key = (region.low, region.high)
        if key not in self._reaches:
            self._reaches[key] = np.array(
                [region.reach(sample, count, k) for k in range(count)]
            )
        moved = thresholds.clip(*self._reaches[key].T)
        return region.made_way(sample, moved, index)

    def _descend(self, region: Region, starts: Array, index: int | None) -> _Path:
        """Take Newton steps in all thresholds but one, shortening those that fail."""
        free = np.array([k for k in region.estimated(starts.shape[1]) if k != index])
        best = self._allowed(region, starts, index or 0)
        losses, steps = self._evaluate(best, free)
        for _ in range(_N_STEPS):
            trial = self._allowed(region, best + np.nan_to_num(steps), index or 0)
            found, ahead = self._evaluate(trial, free)
            better = found < losses
            best[better], losses[better] = trial[better], found[better]
            steps = np.where(better[:, None], ahead, steps / 3)
        return _Path(best, losses)

    def _jump(self, region: Region, path: _Path, index: int) -> _Path:
        """Try each other threshold across its room, and descend from the best."""
        sample, (thresholds, losses) = self._problem.sample, path
        lows, highs = np.moveaxis(region.rooms(sample, thresholds), -1, 0)
        trials = [thresholds]
        for k in region.estimated(thresholds.shape[1]):
            room = highs[:, k] - lows[:, k]
            places = np.vstack(
                [lows[:, k] + _ACROSS * room, thresholds[:, k] + _NEARBY * room]
            )
            for place in places.clip(lows[:, k], highs[:, k]) if k != index else ():
                trials.append(thresholds.copy())
                trials[-1][:, k] = place
        found = self._evaluate(np.vstack(trials))[0].reshape(len(trials), -1)
        best = np.array(trials)[found.argmin(axis=0), np.arange(len(losses))]
        return self._descend(region, best, index)

    def _path(self, region: Region, index: int) -> _Path:
        """Return the fits over all of one threshold's reach, finely near the minima."""
        key = (region.low, region.high, index)
        if key not in self._paths:
            sample, minima = self._problem.sample, np.array(self._minima)
            low, high = region.reach(sample, minima.shape[1], index)
            near = (high - low) * np.geomspace(0.1 / sample.x.size**0.5, 0.2, _N_NEAR)
            places = np.append(minima[0, index] + [-near, near], minima[:, index])
            places = np.union1d(places.clip(low, high), np.linspace(low, high, _N_EVEN))
            found = self._best_of(region, minima[:, None], places, index).thresholds
            # A good arrangement at one place is a good start at the next.
            starts = np.array([np.roll(found, shift, axis=0) for shift in (0, -1, 1)])
            self._paths[key] = self._lowest(region, starts, places, index)
        return self._paths[key]

    def _lowest(
        self, region: Region, starts: Array, places: Array, index: int
    ) -> _Path:
        """Refit at each place from each of several starts, and keep the best."""
        starts = starts + np.zeros((places.size, 1))
        starts[..., index] = places
        found, losses = self._descend(region, np.vstack(list(starts)), index)
        rows = losses.reshape(-1, places.size).argmin(axis=0) * places.size
        rows += np.arange(places.size)
        return _Path(found[rows], losses[rows])

    def _best_of(
        self, region: Region, starts: Array, places: Array, index: int
    ) -> _Path:
        return self._jump(region, self._lowest(region, starts, places, index), index)

    def thresholds_at(self, region: Region, index: int, places: Array) -> Array:
        """Return the best thresholds with one held at each place within its reach."""
        known = self._path(region, index).thresholds
        after = known[:, index].searchsorted(places)
        starts = known.take([after - 1, after], axis=0, mode="clip")
        return self._best_of(region, starts, places, index).thresholds

    def pieces(self, region: Region, index: int, cutoff: float) -> Array:
        """Return the disjoint pieces of one threshold's set, of shape (m, 2)."""
        path = self._path(region, index)
        coarse = path.thresholds[:, index]
        for n_rounds in range(_MOST_REFINEMENTS + 1):
            places = path.thresholds[:, index]
            inside = path.losses <= cutoff
            # Rounding must not put the estimate out of its own set.
            inside[abs(places - self._fit.thresholds[index]).argmin()] = True
            brackets = np.flatnonzero(inside[:-1] != inside[1:])
            steep = abs(np.diff(path.losses))[brackets] > _STEEPEST * (
                cutoff - self._fit.loss
            )
            is_coarse = np.isin(places[[brackets, brackets + 1]], coarse).all(axis=0)
            cells = brackets[steep | is_coarse]
            if not cells.size or n_rounds == _MOST_REFINEMENTS:
                break
            path = self._refined(region, path, places[[cells, cells + 1]], index)
        ends = [
            self._crossing(region, path, k, index, cutoff) for k in brackets.tolist()
        ]
        ends = [*places[:1][inside[:1]], *ends, *places[-1:][inside[-1:]]]
        return _merged(np.maximum.accumulate(ends).reshape(-1, 2))

    def _refined(self, region: Region, path: _Path, ends: Array, index: int) -> _Path:
        """Add fits between each column's two places, starting from those there."""
        starts = path.thresholds[path.thresholds[:, index].searchsorted(ends)]
        places = np.linspace(ends[0], ends[1], _N_FINE).T.ravel()
        fine = self._best_of(region, starts.repeat(_N_FINE, axis=1), places, index)
        thresholds, losses = map(np.concatenate, zip(path, fine, strict=True))
        order = np.lexsort((losses, thresholds[:, index]))
        order = order[np.unique(thresholds[order, index], return_index=True)[1]]
        return _Path(thresholds[order], losses[order])

    def _crossing(
        self, region: Region, path: _Path, k: int, index: int, cutoff: float
    ) -> float:
        """Return where a path meets the cutoff after its kth fit, by exact fits."""
        problem, (thresholds, losses) = self._problem, path
        places, count = thresholds[:, index], thresholds.shape[1]
        slope = (losses[k + 1] - losses[k]) / (places[k + 1] - places[k])
        place = float(
            np.clip(
                places[k] + (cutoff - losses[k]) / (slope or np.inf), *places[k : k + 2]
            )
        )
        if (problem.taus == (0.5,) and count > 2) or not slope:
            return place
        estimate, allowance = self._fit.thresholds[index], cutoff - self._fit.loss
        fit, least, best = self._fit, np.inf, place
        for _ in range(_MOST_CORRECTIONS):
            start = thresholds[abs(places - place).argmin()].copy()
            start[index] = place
            start = self._allowed(region, start[None], index)[0]
            if count == 2:
                fit = (
                    held_fit(
                        problem, region, replace(fit, thresholds=start), index, place
                    )
                    or fit
                )
            else:
                fit = problem.solve(start, fit)
            miss = fit.loss - cutoff
            if abs(miss) >= least:
                break
            least, best = abs(miss), place
            reach = abs(place - estimate) / 4
            place = float(
                np.clip(place - np.clip(miss / slope, -reach, reach), *places[[0, -1]])
            )
            if least < _CLOSE * allowance:
                return place
        return best


def _merged(pieces: Array) -> Array:
    """Join the pieces that corrections have made to meet."""
    apart = pieces[1:, 0] > pieces[:-1, 1]
    return np.column_stack(
        [pieces[np.append(True, apart), 0], pieces[np.append(apart, True), 1]]
    )
