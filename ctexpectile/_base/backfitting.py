"""The search over several columns: refit one at a time, until none moves.

Each step is the search for one column's thresholds, with the other columns' segments as
covariates. So the loss never rises, and it ends where no one column can lower it. That
may be a local minimum, so each threshold is then tried elsewhere.

Those tries are rough. They keep each column to its present search range, and stop at
small gains. Only the best of them is settled in full.

The columns go in the order of what their bends gain when all others are straight. That
is a property of the data, so their order in X does not matter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ctexpectile._additive import AdditiveResult, Term
from ctexpectile._base.fitting import Training
from ctexpectile._inference.auto_range import search_past_trim
from ctexpectile._model.shape import Shape
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._result import Result
from ctexpectile._solver.problem import Fit, Problem
from ctexpectile._solver.profile_loss import Optimum
from ctexpectile._solver.region import Region
from ctexpectile._solver.sample import between
from ctexpectile._solver.search.optimise import Search, optimise, profile_loss
from ctexpectile._typing import Array

# A threshold is tried at this many positions across its range, and at these offsets in
# the values of x to either side. More miss fewer minima, at one search each.
_N_POSITIONS = 6
_BESIDE = np.array([-2, 1])
# Another column answers if the move leaves the loss within this of the best, and the
# try is followed up if that brings it within the second. Both are in units of the loss
# per row, and wider margins trade the same.
_WORTH_A_TRY = 25
_CLOSE_TO_BEST = 6
# A rough search stops at gains below this, in units of the loss per row.
_ROUGH_GAIN = 0.05
# Rounds in which "bic" chooses every column's number anew. Two mostly settle them.
_MOST_CHOICES = 4


@dataclass(frozen=True)
class Plan:
    """What the user has asked of one column."""

    shape: Shape
    region: Region
    grid: Any
    count: int | None  # None if BIC chooses it
    most: int


@dataclass(frozen=True)
class _State:
    model: AdditiveResult
    fitted: frozenset[int]  # The other terms are still straight lines.

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(term.thresholds.size for term in self.model.terms)

    @cached_property
    def gaps(self) -> tuple[tuple[int, ...], ...]:
        """For each column, how many of its values lie below each of its thresholds."""
        assert self.model.training is not None
        pairs = zip(self.model.training.X.bending, self.model.terms, strict=True)
        return tuple(tuple((x < term.thresholds[:, None]).sum(1)) for x, term in pairs)

    def with_term(self, index: int, term: Term) -> "_State":
        terms = (*self.model.terms[:index], term, *self.model.terms[index + 1 :])
        return replace(self, model=replace(self.model, terms=terms))


@dataclass(frozen=True)
class Backfitting:
    plans: list[Plan]
    n_jobs: int | None  # for a column's own grid
    is_rough: bool = False

    def _search(
        self, state: _State, index: int, is_free: list[Array], anew: bool
    ) -> Result:
        """Fit one column. It keeps its count and its grid, unless ``anew``."""
        model, plan = state.model, self.plans[index]
        assert model.training is not None
        others = model.others(
            index, model.training.X, with_steps=False, is_free=is_free
        )
        sample, centring, features = model.sample(index, plan.shape, others)
        training = Training(
            sample,
            features,
            centring,
            plan.shape,
            plan.region,
            self.n_jobs,
            dated=False,
            given_weight=model.given_weight,
        )
        term, settings = model.terms[index], model.settings
        try:
            if not anew:
                search: Search = search_past_trim
                if self.is_rough:
                    search = partial(_in_present_range, term.thresholds)
                result = training.fit(
                    settings, term.region, term.thresholds.size, search
                )
                return replace(result, bic=term.bic)
            if plan.count is None:
                return training.select(settings, plan.grid, plan.most)
            return training.fit_on_grid(settings, plan.grid, plan.count)
        except ValueError as error:
            raise ValueError(f"In column {model.name(index)!r}: {error}") from error

    def step(self, state: _State, index: int, anew: bool = False) -> _State:
        """Return the state with one column at its best, and all slopes refitted.

        Another column's slope that would leave its bounds is held where it is. It moves
        in that column's own turn.
        """
        is_free = [term.is_free for term in state.model.terms]
        anew |= index not in state.fitted
        while True:
            result = self._search(state, index, is_free, anew)
            model = _updated(state.model, index, result, is_free)
            is_within = [term.is_within for term in model.terms]
            if np.concatenate(is_within).all():
                return _State(model, state.fitted | {index})
            is_free = [a & b for a, b in zip(is_free, is_within, strict=True)]

    def settled(self, state: _State, order: Sequence[int]) -> _State:
        """Refit the columns in turn. ``order`` ends with the one fitted last."""
        assert state.model.training is not None
        tol, n_at_their_best = state.model.settings.tol, 1
        least_gain = _ROUGH_GAIN / state.model.training.y.size if self.is_rough else tol
        for index in list(order) * state.model.settings.max_iter:
            if n_at_their_best == len(order):
                return state
            moved = self.step(state, index)
            is_new = index not in state.fitted
            gains = moved.model.loss < state.model.loss * (1 - least_gain)
            n_at_their_best = 1 if is_new or gains else n_at_their_best + 1
            if is_new or moved.model.loss <= state.model.loss * (1 + tol):
                state = moved
        return replace(state, model=replace(state.model, converged=False))

    def fit(self, straight: AdditiveResult, n_jobs: int | None) -> AdditiveResult:
        """Return the best fit found, from a model whose terms are straight lines."""
        start, count = _State(straight, frozenset()), len(self.plans)
        if count == 1:
            return self.step(start, 0).model
        firsts = run_batches(
            _first_step,
            (self, start),
            n_items=count,
            batch_size=1,
            n_jobs=n_jobs,
            what="columns",
        )
        assert straight.training is not None
        bending = straight.training.X.bending
        order = sorted(
            range(count),
            key=lambda k: (float(f"{firsts[k].model.loss:.9e}"), bending[k].tobytes()),
        )
        rough = replace(self, is_rough=True)
        best = rough.settled(firsts[order[0]], [*order[1:], order[0]])
        if any(plan.count is None for plan in self.plans):
            best = rough._with_counts_chosen(best, order)
        best = rough._try_other_minima(best, order)
        return self.settled(self.step(best, order[-1]), order).model

    def _try_other_minima(self, best: _State, order: list[int]) -> _State:
        """Move each threshold elsewhere, let another column answer, and settle again.

        Two correlated columns can each be at their best, and still gain by moving
        together. So the one that answers is the most correlated.
        """
        rows, tol = best.model.training, best.model.settings.tol
        assert rows is not None
        closeness = abs(np.corrcoef(rows.X.bending))
        movable = [k for k in order if best.model.terms[k].estimated]
        seen = {best.gaps}

        def is_new_and_close(state: _State) -> bool:
            is_new = state.gaps not in seen
            seen.add(state.gaps)
            margin = 1 + _CLOSE_TO_BEST / rows.y.size
            return is_new and state.model.loss < best.model.loss * margin

        for index in movable if len(movable) > 1 else []:
            others = [k for k in movable if k != index]
            partner = max(others, key=lambda k: round(closeness[index, k], 9))
            rest = [k for k in order if k not in (index, partner)]
            for term in _elsewhere(best.model, index):
                moved = self.step(best.with_term(index, term), partner)
                if moved.gaps[partner] == best.gaps[partner] or not is_new_and_close(
                    moved
                ):
                    continue
                answered, moved = moved, self.settled(moved, [index, partner])
                if moved.gaps != answered.gaps and not is_new_and_close(moved):
                    continue
                moved = self.settled(moved, [*rest, index, partner])
                seen.add(moved.gaps)
                best = moved if moved.model.loss < best.model.loss * (1 - tol) else best
        return best

    def _with_counts_chosen(self, state: _State, order: list[int]) -> _State:
        """Let BIC choose each column's number, given the others, until none changes.

        A column can take on a bend that belongs to a correlated one, and gives it up
        again once that has its own.
        """
        chosen = [k for k in order if self.plans[k].count is None]
        for _ in range(_MOST_CHOICES):
            before = state.counts
            for index in chosen:
                state = self.step(state, index, anew=True)
            last = chosen[-1]
            state = self.settled(state, [*(k for k in order if k != last), last])
            if state.counts == before:
                break
        return state


def _in_present_range(
    thresholds: Array, problem: Problem, region: Region, count: int, **options: Any
) -> Optimum[Fit]:
    """Search the range that holds these thresholds, and do not ask to extend it.

    Several thresholds get only a short search, since the last steps search in full.
    """
    region = region.extended_past(thresholds)
    if count > 1:
        return Optimum(profile_loss(problem, region).sketch(count))
    return optimise(problem, region, count, prove=False, **options)


def _first_step(batch: Batch, search: Backfitting, start: _State) -> _State:
    return search.step(start, batch.start)


def _elsewhere(model: AdditiveResult, index: int) -> Iterator[Term]:
    """Yield a term with one threshold moved: to each side, and across its range."""
    assert model.training is not None
    term = model.terms[index]
    others = model.others(index, model.training.X, with_steps=False)
    problem = model.settings.problem(
        model.sample(index, term.shape, others)[0], term.shape
    )
    x, fit = problem.sample.x, None
    for k in term.estimated:
        low, high = term.region.ends(term.thresholds.size)[k]
        values = np.unique(np.append(between(x, low, high), [low, high]))
        beside = values.searchsorted(term.thresholds[k]) + _BESIDE
        across = np.linspace(0, values.size - 1, _N_POSITIONS).round().astype(int)
        for position in np.unique(values.take([*beside, *across], mode="clip")):
            if position in term.thresholds:
                continue
            fit = problem.solve(
                np.sort([*np.delete(term.thresholds, k), position]), fit
            )
            if fit.loss < model.loss * (1 + _WORTH_A_TRY / x.size):
                yield replace(term, thresholds=fit.thresholds)


def _updated(
    model: AdditiveResult, index: int, result: Result, is_free: list[Array]
) -> AdditiveResult:
    """Return the model that one term's new fit describes."""
    values, indices, solution = (
        result.reported()[0],
        result.layout.indices,
        result.solution,
    )
    effects, terms, first = values[indices.effects], [], 0
    for k, term in enumerate(model.terms):
        if k == index:
            terms.append(
                Term(
                    term.position,
                    result.layout.shape,
                    result.region,
                    solution.thresholds[0],
                    values[indices.slopes],
                    result.bic,
                    solution.excess_bounds[0] if len(model.terms) == 1 else np.nan,
                    solution.passed_over[0],
                )
            )
            continue
        loadings = term.loadings(is_free[k])
        slopes = effects[first : first + len(loadings)] @ loadings
        first += len(loadings)
        if len(loadings) < slopes.size:
            slopes = np.where(loadings.any(axis=0), slopes, term.slopes)
        terms.append(replace(term, slopes=slopes))
    # A perfect fit's loss is rounding, which must not decide anything.
    return replace(
        model,
        terms=tuple(terms),
        intercept=float(values[indices.intercept]),
        effects=effects[first:],
        loss=0.0 if result.is_perfect else float(solution.losses[0]),
        converged=solution.converged,
    )
