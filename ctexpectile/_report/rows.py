"""One row of a summary: an estimate with its uncertainty, as values and as text."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ctexpectile._inference.intervals.uncertainty import (
    ThresholdUncertainty,
    threshold_uncertainty,
)
from ctexpectile._input.dates import Axis
from ctexpectile._input.units import ONE_UNIT, Per
from ctexpectile._report import rounding
from ctexpectile._result import Result
from ctexpectile._typing import Array

NO_INTERVAL = "no interval"
UNDETERMINED = "not determined"
_COLUMNS = ("estimate", "std_error", "lower", "upper")
# A "segment" row gives the average slope over a fitted segment, and an "average" row
# that over all of x. Neither is in `to_frame()`, and the second prints only as a ratio.
_RANKS = {"threshold": 0, "value": 1, "jump": 2, "slope": 3, "segment": 3}
_RANKS |= {"change": 4, "intercept": 5, "effect": 6, "fit": 7}
_SLOPES = ("slope", "segment", "average", "change")


class Row(NamedTuple):
    kind: str
    name: str
    numbers: Array  # as `_COLUMNS`
    pvalue: float = np.nan
    note: str = ""
    axis: Axis | None = None  # if it is a position on x
    is_printed: bool = True
    printed_name: str = ""  # if that is not `name`, which `to_frame()` keeps
    may_lack_error: bool = False  # if by its nature it may have no standard error
    is_parameter: bool = False  # if it is one of `Result.reported`
    # Whether only a very short outer segment gives the lower limit, and the upper.
    is_undetermined: tuple[bool, bool] = (False, False)
    stretch: str = ""  # such as "year", if it is a slope for other than one unit of x

    @property
    def label(self) -> str:
        name = self.printed_name or self.name
        return f"{name} (per {self.stretch})" if self.stretch else name

    @property
    def unit(self) -> float:
        return rounding.uncertainty(*self.numbers.tolist())

    @property
    def excludes_zero(self) -> bool:
        return bool(self.numbers[2] > 0 or self.numbers[3] < 0)

    @property
    def explains_nan(self) -> bool:
        """Whether the row itself says why it may have no standard error."""
        is_said = self.note in ("aliased", "absorbed") or self.note.startswith(
            NO_INTERVAL
        )
        return is_said or self.may_lack_error

    def with_limits(self, limits: Array) -> Self:
        return self._replace(
            numbers=np.append(self.numbers[:2], limits), is_undetermined=(False, False)
        )

    def per(self, per: Per) -> Self:
        """Return the row with any slope stated for this stretch of x."""
        if self.kind not in _SLOPES or per.length == 1:
            return self
        return self._replace(numbers=self.numbers * per.length, stretch=per.words)

    def record(self) -> dict[str, Any]:
        values = dict(zip(_COLUMNS, self.numbers, strict=True))
        if self.axis is not None:
            for column in ("estimate", "lower", "upper"):
                values[column] = self.axis.restore(np.array(values[column]))[()]
        return {
            "parameter": self.name,
            **values,
            "note": self.note,
            "p_value": self.pvalue,
            **({"per": self.stretch} if self.stretch else {}),
        }

    def texts(self, digits: int | None) -> list[str]:
        texts = [rounding.rounded(each, self.unit, digits) for each in self.numbers]
        if self.note.startswith(NO_INTERVAL):
            return [texts[0], "", "", ""]
        if self.may_lack_error and np.isnan(self.numbers[1]):
            texts = [text.replace("NaN", "") for text in texts]
        if self.axis is not None:
            for k in filter(texts.__getitem__, (0, 2, 3)):
                texts[k] = rounding.position(
                    self.axis, self.numbers[k], self.unit, digits
                )
        for k, is_undetermined in enumerate(self.is_undetermined, 2):
            texts[k] = UNDETERMINED if is_undetermined else texts[k]
        return texts

    def interval(self, low: str, high: str) -> str:
        """Return the interval in words, given its limits as text."""
        return {
            (False, False): f"{low} to {high}",
            (True, False): f"at most {high}",
            (False, True): f"at least {low}",
            (True, True): UNDETERMINED,
        }[self.is_undetermined]

    def in_sentence(self, share: str = "") -> str:
        """Return the estimate with any interval, which ``share`` may introduce."""
        estimate, low, high = self.texts(None)[0], *self.numbers[2:]
        if np.isinf(self.numbers[0]):
            return "infinite"
        if not low < high or self.note.startswith(NO_INTERVAL):
            return estimate
        opening = f"{share} interval " if share else ""
        return f"{estimate} ({opening}{self.interval(*self.texts(None)[2:])})"

    def cell(self, digits: int | None) -> str:
        """Return the estimate with its interval, for a table with many models."""
        estimate = self.texts(digits)[0]
        if self.note.startswith(NO_INTERVAL):
            return f"{estimate} ({NO_INTERVAL})"
        if self.note.endswith(("fixed", "flat", "aliased")):
            return f"{estimate} ({'aliased' if self.note == 'aliased' else 'fixed'})"
        mark = ", on its bound" if self.note.endswith("bound") else ""
        return f"{estimate} ({self.interval(*self.texts(digits)[2:])}){mark}"


class SummaryOptions(NamedTuple):
    """The checked arguments of ``summary``."""

    confidence: float
    digits: int | None = None
    exponentiate: bool = False
    per: Per = ONE_UNIT


class Reading(NamedTuple):
    """A result, as one summary or one interval reads it."""

    result: Result
    confidence: float
    rows: tuple[list[Row], ...] = ()  # for each level, if this is for a summary
    shared: ThresholdUncertainty | None = None  # if not the result's own sharp ones
    per: Per = ONE_UNIT  # for which the rows state their slopes

    @property
    def shares_thresholds(self) -> bool:
        return self.shared is not None

    def uncertainty(self) -> ThresholdUncertainty:
        return self.shared or threshold_uncertainty(self.result)


def in_printed_order(rows: Iterable[Row]) -> list[Row]:
    """Return the rows that are printed, with those of one kind together."""
    return sorted((x for x in rows if x.is_printed), key=lambda row: _RANKS[row.kind])


def labels_of(models: Iterable[list[Row]]) -> list[str]:
    """Return the printed rows that any of several models has, in order."""
    rows = in_printed_order(row for of_model in models for row in of_model)
    labels = list(dict.fromkeys(row.label for row in rows if row.kind != "segment"))
    for slope, row in pairwise(rows):
        if row.kind == "segment" and row.label not in labels:
            labels.insert(labels.index(slope.label) + 1, row.label)
    return labels


def recorded(rows: Iterable[Row]) -> list[Row]:
    """Return the rows that ``to_frame()`` has."""
    return [row for row in rows if row.kind not in ("segment", "average")]
