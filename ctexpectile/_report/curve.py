"""What a summary's rows say of one curve: which of its thresholds the data support."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctexpectile._inference.intervals.wald import standard_errors, wald_intervals
from ctexpectile._inference.straight_line import line_fits_as_well, straight_line
from ctexpectile._inference.testing.shape_check import refutations
from ctexpectile._model.shape import Shape
from ctexpectile._report.rows import Reading, Row
from ctexpectile._report.segments import certain_changes
from ctexpectile._report.words import threshold_subject
from ctexpectile._result import Result

# A threshold is not placed if its interval reaches an end of the search range, and
# holds more than this share of the rows. It could then lie in either half of the data.
_MOST_ROWS_IN_INTERVAL = 0.5
# A placed bend or jump of so many standard errors is plainly better than a line, which
# then need not be fitted.
_PLAINLY_BENT = 8.0
# Where no line can be fitted, an estimated bend or jump needs so many standard errors.
# A search finds 2 in noise, and seldom this.
_CLEARLY_BENT = 3.0
# The fit's notes which say that the data do not place a threshold.
_UNPLACED = ("straight", "same-bound", "edge", "unidentified")


@dataclass(frozen=True)
class Curve:
    """One expectile level of one model, with the rows that the summary has for it."""

    name: str  # of its level, its group or its column
    reading: Reading
    level: int
    may_fit_line: bool = True

    @property
    def result(self) -> Result:
        return self.reading.result

    def rows(self, kind: str) -> list[Row]:
        return [row for row in self.reading.rows[self.level] if row.kind == kind]

    def has_note(self, code: str) -> bool:
        return any(note.code == code for note in self.result.remarks)

    @property
    def has_wrong_shape(self) -> bool:
        if self.result.sample is None or self.reading.shares_thresholds:
            return False
        if self.has_note("max-thresholds"):  # Any shape misfits with too few of them.
            return False
        return any(each.level == self.level for each in refutations(self.result))

    def _changes(self, index: int) -> list[Row]:
        """Return one threshold's slope change, and its jump if it has one."""
        kinds = ("change", "jump")
        return [row for kind in kinds for row in self.rows(kind)[index : index + 1]]

    def _exceeds(self, index: int, n_errors: float) -> bool:
        """Say whether the change at a threshold is over so many standard errors."""
        numbers = np.array([row.numbers for row in self._changes(index)])
        return bool((abs(numbers[:, 0]) > n_errors * numbers[:, 1]).any())

    def changes_clearly(self, index: int) -> bool:
        """Say whether the interval of a slope change or a jump excludes 0."""
        return any(row.excludes_zero for row in self._changes(index))

    def _is_placed(self, index: int) -> bool:
        result, region = self.result, self.result.search_range
        if index not in result.layout.free_thresholds:
            return self.changes_clearly(index)
        subjects = ("", threshold_subject(result, self.level, index))
        if any(x.code in _UNPLACED and x.subject in subjects for x in result.remarks):
            return False
        low, high = self.rows("threshold")[index].numbers[2:]
        if result.sample is None:
            return self._exceeds(index, _CLEARLY_BENT)
        if region.low < low and high < region.high:
            return True
        x = result.sample.x
        return bool(np.mean((low <= x) & (x <= high)) <= _MOST_ROWS_IN_INTERVAL)

    @cached_property
    def placed(self) -> list[int]:
        """The thresholds that the data place, and the fixed ones that they support."""
        return list(filter(self._is_placed, range(self.result.layout.n_thresholds)))

    @property
    def _has_line(self) -> bool:
        """Whether a straight line can be fitted to the same rows, and be compared."""
        layout = self.result.layout
        has_rows = self.result.sample is not None and not self.reading.shares_thresholds
        is_all_free = len(layout.free_thresholds) == layout.n_thresholds > 0
        return (
            self.may_fit_line and has_rows and is_all_free and not self.has_wrong_shape
        )

    @cached_property
    def is_straight(self) -> bool:
        """Whether a straight line is known to fit about as well."""
        layout = self.result.layout
        if self.has_note("straight") or not self._has_line:
            return self.has_note("straight")
        # Beside a fixed slope, even a straight line has a large slope change.
        is_free = layout.shape == Shape(jumps=layout.shape.jumps)
        if is_free and any(self._exceeds(k, _PLAINLY_BENT) for k in self.placed):
            return False
        return bool(line_fits_as_well(self.result)[self.level])

    @cached_property
    def certain(self) -> dict[int, tuple[Row, Row]]:
        """The clear bends or jumps whose order is in doubt, as `certain_changes`."""
        return certain_changes(self.reading, self.level)

    @property
    def is_weak(self) -> bool:
        """Whether the data place none of the thresholds, or call for none."""
        if self.is_straight:
            return True
        free = self.result.layout.free_thresholds
        placed = self.placed
        if not self._has_line:
            placed = [
                k for k in placed if k not in free or self._exceeds(k, _CLEARLY_BENT)
            ]
        return not (placed or self.certain)

    @property
    def line_slope(self) -> Row | None:
        """The slope of a straight line, if one can be fitted and it is finite."""
        if not self.result.layout.n_thresholds:
            return self.rows("slope")[0]
        return line_slope(self.reading, self.level) if self._has_line else None


def line_slope(reading: Reading, level: int) -> Row | None:
    """Return the slope of a straight line through the same rows, if it is finite."""
    line = straight_line(reading.result)
    at = level, line.layout.indices.slopes[0]
    limits = wald_intervals(line, reading.confidence)[at]
    numbers = np.r_[line.reported()[at], standard_errors(line)[at], limits]
    return (
        None if np.isinf(limits).any() else Row("slope", "", numbers).per(reading.per)
    )
