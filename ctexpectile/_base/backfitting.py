"""The search over several columns: refit one at a time, until none moves.

Each step is the search for one column's thresholds, with the other columns' segments as
covariates. So the loss never rises, and it ends where no one column can lower it. That
may be a local minimum, so several columns take their turn at going first.

The columns go in the order of what their bends gain when all others are straight. That
is a property of the data, so their order in X does not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctexpectile._additive import AdditiveResult, Term
from ctexpectile._base.fitting import Training
from ctexpectile._parallel import Batch, run_batches
from ctexpectile._result import Result
from ctexpectile._shape import Shape
from ctexpectile._solver.region import Region
from ctexpectile._typing import Array

# So many columns go first, one in each start. With all of them, the time would grow
# with the cube of their number.
_MOST_STARTS = 3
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


@dataclass(frozen=True)
class Backfitting:
    plans: list[Plan]
    n_jobs: int | None  # for a column's own grid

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
                return replace(
                    training.fit(settings, term.region, term.thresholds.size),
                    bic=term.bic,
                )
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
            found = self._search(state, index, is_free, anew)
            model = _updated(state.model, index, found, is_free)
            is_within = [
                (term.bounds[0] <= term.slopes) & (term.slopes <= term.bounds[1])
                for term in model.terms
            ]
            if all(each.all() for each in is_within):
                return _State(model, state.fitted | {index})
            is_free = [a & b for a, b in zip(is_free, is_within, strict=True)]

    def settled(
        self, state: _State, order: Sequence[int], known: _State | None = None
    ) -> _State:
        """Refit the columns in turn. ``order`` ends with the one that was fitted last.

        Stop at once on reaching the gaps of a ``known`` minimum.
        """
        tol, n_at_their_best = state.model.settings.tol, 1
        for index in list(order) * state.model.settings.max_iter:
            if n_at_their_best == len(order):
                return state
            if (
                known
                and len(state.fitted) == len(order)
                and _in_same_gaps(state, known)
            ):
                return known
            moved = self.step(state, index)
            is_new = index not in state.fitted
            gains = moved.model.loss < state.model.loss * (1 - tol)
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
        if any(plan.count is None for plan in self.plans):
            best = self._with_counts_chosen(firsts[order[0]], order)
            terms = best.model.terms
            plans = [
                replace(plan, region=term.region, grid=None, count=term.thresholds.size)
                for plan, term in zip(self.plans, terms, strict=True)
            ]
            model = replace(self, plans=plans)._best_of_starts(start, order, best).model
            pairs = zip(model.terms, terms, strict=True)
            return replace(model, terms=tuple(replace(a, bic=b.bic) for a, b in pairs))
        return self._best_of_starts(start, order, None, firsts).model

    def _best_of_starts(
        self,
        start: _State,
        order: list[int],
        best: _State | None,
        firsts: Sequence[_State] = (),
    ) -> _State:
        """Let the leading columns go first. ``firsts`` may hold those steps."""
        for first in order[:_MOST_STARTS]:
            state = firsts[first] if firsts else self.step(start, first)
            found = self.settled(
                state, [*(k for k in order if k != first), first], best
            )
            tol = found.model.settings.tol
            if best is None or found.model.loss < best.model.loss * (1 - tol):
                best = found
        assert best is not None
        return best

    def _with_counts_chosen(self, state: _State, order: list[int]) -> _State:
        """Let BIC choose each column's number, given the others, until none changes.

        A column can take on a bend that belongs to a correlated one, and gives it up
        again once that has its own.
        """
        state = self.settled(state, [*order[1:], order[0]])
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


def _first_step(batch: Batch, search: Backfitting, start: _State) -> _State:
    return search.step(start, batch.start)


def _in_same_gaps(first: _State, second: _State) -> bool:
    """Say whether no value of x parts any threshold from its counterpart."""
    assert first.model.training is not None
    return all(
        np.array_equal(*(np.sign(x - each.thresholds[:, None]) for each in pair))
        for x, *pair in zip(
            first.model.training.X.bending,
            first.model.terms,
            second.model.terms,
            strict=True,
        )
    )


def _updated(
    model: AdditiveResult, index: int, found: Result, is_free: list[Array]
) -> AdditiveResult:
    """Return the model that one term's new fit describes."""
    values, places, solution = found.reported()[0], found.layout.places, found.solution
    effects, terms = values[places.effects], []
    for k, term in enumerate(model.terms):
        if k == index:
            terms.append(
                Term(
                    term.position,
                    found.layout.shape,
                    found.region,
                    solution.thresholds[0],
                    values[places.slopes],
                    found.bic,
                    solution.excess_bounds[0] if len(model.terms) == 1 else np.nan,
                    solution.passed_over[0],
                )
            )
            continue
        loadings = term.loadings(is_free[k])
        own, effects = np.split(effects, [len(loadings)])
        slopes = np.where(loadings.any(axis=0), own @ loadings, term.slopes)
        terms.append(replace(term, slopes=slopes))
    # A perfect fit's loss is rounding, which must not decide anything.
    return replace(
        model,
        terms=tuple(terms),
        intercept=float(values[places.intercept]),
        effects=effects,
        loss=0.0 if found.is_perfect else float(solution.losses[0]),
        converged=solution.converged,
    )
