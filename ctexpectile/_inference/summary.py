"""The contents of a fitted regression's summary."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ctexpectile._inference.diagnostics import set_remarks
from ctexpectile._inference.model import Model
from ctexpectile._inference.profile import ConfidenceSet, profile_intervals
from ctexpectile._inference.report import Summary, Table, number
from ctexpectile._inference.sandwich import Sandwich, standard_errors, wald_intervals
from ctexpectile._solver.design import sloped_segments
from ctexpectile._typing import Array


class Scale(Protocol):
    """How positions on x are given back: as numbers or as dates."""

    @property
    def dates(self) -> bool: ...

    def show(self, value: float) -> str: ...

    def restore(self, values: Array) -> Array: ...


@dataclass(frozen=True)
class Labels:
    """The user's names for the columns."""

    x: str
    covariates: list[str]
    scale: Scale

    def reported(self, n_thresholds: int) -> list[str]:
        """Return the names of ``Model.reported()``."""
        numbers = range(1, n_thresholds + 1)
        return [
            "intercept",
            f"{self.x}: slope 1",
            *(f"{self.x}: slope change {k}" for k in numbers),
            *self.covariates,
            *(f"{self.x}: threshold {k}" for k in numbers),
            *(f"{self.x}: slope {k + 1}" for k in numbers),
        ]


def summarise(
    model: Model,
    estimate: Sandwich,
    labels: Labels,
    level: float,
    *,
    by_level: bool,
    facts: list[str],
    notes: list[str],
    bic: Array | None,
) -> Summary:
    """Return a table for each level, with what a reader must know about them."""
    if model.sample is None:
        intervals, sets = wald_intervals(model, estimate, level), None
    else:
        intervals, sets = profile_intervals(model, estimate, level)
    errors = standard_errors(model, estimate)
    numbers = np.dstack([model.reported(), errors, intervals])
    header = [
        "estimate",
        "std. error",
        *(f"{e} {100 * level:g}%" for e in ("lower", "upper")),
    ]
    tables, records = [], []
    for own, tau in enumerate(model.settings.taus):
        rows = list(_rows(model, own, numbers[own], labels))
        tables.append(Table(f"tau = {tau:g}", header, [cells for cells, _ in rows]))
        records += [
            {"tau": tau, **record} if by_level else record for _, record in rows
        ]
    if bic is not None:
        rows_of_bic = [
            [str(count), number(value), "chosen" if count == model.n_thresholds else ""]
            for count, value in enumerate(bic)
            if not np.isnan(value)
        ]
        tables.append(Table("thresholds", ["scaled BIC"], rows_of_bic))
    return Summary(
        f"Bent-line expectile regression on {labels.x}",
        [*facts, *_method(model, labels)],
        tables,
        [*notes, *_notes(model, sets, errors, labels)],
        records,
        ["tau", "parameter"] if by_level else ["parameter"],
    )


def _rows(
    model: Model, own: int, numbers: Array, labels: Labels
) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """Yield thresholds, slopes, slope changes and the rest, as text and as values."""
    count, scale = model.n_thresholds, labels.scale
    positions = range(len(numbers))
    thresholds = positions[model.threshold_rows]
    remarks = dict.fromkeys(thresholds, "fixed" if model.region.fixed else "")
    posts = list(map(scale.show, model.solution.thresholds[own]))
    for k, row in enumerate([1, *positions[model.n_params :]]):
        span = [f"from {posts[k - 1]}"] * (k > 0) if count else []
        span += [f"{'to' if k else 'up to'} {posts[k]}"] if k < count else []
        flat = k not in sloped_segments(count, model.settings.flat)
        remarks[row] = ", ".join(filter(None, [" ".join(span), "held flat" * flat]))
    for row in [*positions[2 : 2 + count], 0, *positions[2 + count : thresholds.start]]:
        remarks[row] = "aliased" if row in model.aliased_rows else ""
    names = labels.reported(count)
    for row, remark in remarks.items():
        values = list(numbers[row])
        cells = list(map(number, values))
        if row in thresholds:
            for k in (0, 2, 3):
                cells[k] = "NaN" if np.isnan(values[k]) else scale.show(values[k])
                values[k] = scale.restore(np.array(values[k]))[()]
        record = dict(
            zip(("estimate", "std_error", "lower", "upper"), values, strict=True)
        )
        yield (
            [names[row], *cells, remark],
            {"parameter": names[row], **record, "note": remark},
        )


def _method(model: Model, labels: Labels) -> Iterator[str]:
    region, show = model.region, labels.scale.show
    if model.n_steps:
        span = f"from {show(region.low)} to {show(region.high)}"
        gap = model.solution.gaps.max()
        if region.candidates is not None:
            yield f"Search: {region.candidates.size} grid points {span}."
        elif np.isnan(gap):
            yield f"Search: {span}; the best fit found, not proven."
        elif gap <= max(model.settings.tol, 1e-9):
            yield f"Search: every threshold {span}; proven best."
        else:
            yield f"Search: {span}; the loss is within {gap:.2g} of the least."
    intervals = "Wald."
    if model.n_steps and model.sample is None:
        intervals = "Wald, which is too short for thresholds (keep_data=False)."
    elif model.n_steps:
        intervals = "profile for thresholds, Wald for the rest."
    yield f"Standard errors: {model.settings.cov_type} sandwich. Intervals: {intervals}"
    if labels.scale.dates:
        yield "Slopes are per day, and the intercept is at the start of 1970."
    if model.settings.shared and model.n_levels > 1:
        yield "All levels share their thresholds."


def _notes(
    model: Model, sets: list[list[ConfidenceSet]] | None, errors: Array, labels: Labels
) -> Iterator[str]:
    taus = model.settings.taus
    separate = len(taus) > 1 and not model.settings.shared
    for tau, own in zip(taus if separate else taus[:1], sets or [], strict=False):
        for k, found in enumerate(own, 1):
            name = f"threshold {k}" + f" at tau={tau:g}" * separate
            yield from set_remarks(found, name, labels.scale.show)
    if model.aliased_rows.size:
        yield (
            "An aliased covariate is a linear combination of x, a constant and the "
            "covariates before it. Its coefficient is set to 0."
        )
    if np.isnan(np.delete(errors, model.aliased_rows, axis=1)).any():
        yield "A standard error is NaN where the data cannot estimate it."
    binding = np.flatnonzero(model.solution.binding)
    if binding.size:
        pairs = ", ".join(f"{taus[k]:g} and {taus[k + 1]:g}" for k in binding)
        yield (
            f"The non-crossing constraint binds between tau = {pairs}. Standard errors "
            "and intervals at those levels ignore it: they describe how the level's "
            "own fit varies, and are only a guide to the constrained one."
        )
