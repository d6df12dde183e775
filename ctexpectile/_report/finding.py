"""The sentence or two with which a summary opens."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctexpectile._inference.intervals.wald import standard_errors, wald_intervals
from ctexpectile._inference.straight_line import line_fits_as_well, straight_line
from ctexpectile._model.shape import FLAT
from ctexpectile._report.rounding import percent
from ctexpectile._report.rows import Reading, Row
from ctexpectile._report.segments import certain_changes
from ctexpectile._report.words import joined
from ctexpectile._result import Result

# A threshold is not placed if its interval reaches an end of the range that was
# searched, and spans more than this share of it. It could then lie in either half of
# the data, or beyond them.
_WIDEST_PLACED = 0.5
# A placed bend or jump of so many standard errors is plainly better than a line, which
# then need not be fitted.
_PLAINLY_BENT = 8.0
# So many thresholds, levels, groups or columns are given in full. More would make the
# sentence harder to read than the table.
_MOST_IN_FULL = 3
# With more curves than this, none is compared with a line, which would double the time.
_MOST_COMPARED = 12


@dataclass(frozen=True)
class Curve:
    """One expectile level of one model, with the rows that the summary has for it."""

    name: str  # of its level, its group or its column
    reading: Reading
    level: int
    is_compared: bool = True  # with a straight line

    @property
    def result(self) -> Result:
        return self.reading.result

    def rows(self, kind: str) -> list[Row]:
        return [row for row in self.reading.rows[self.level] if row.kind == kind]

    @cached_property
    def unplaced(self) -> list[int]:
        """The estimated thresholds that could lie nearly anywhere."""
        region, thresholds = self.result.search_range, self.rows("threshold")
        free = self.result.layout.free_thresholds
        if self.has_note("straight"):
            return free
        # A range that the user has narrowed does not make an interval a wide one.
        span = region.high - region.low
        if self.result.sample is not None:
            x = self.result.sample.x
            span = max(span, x[-1 - x.size // 20] - x[x.size // 20])
        limits = {k: thresholds[k].numbers[2:] for k in free}
        return [
            k
            for k, (low, high) in limits.items()
            if high - low > _WIDEST_PLACED * span
            and (low <= region.low or high >= region.high)
        ]

    def has_note(self, code: str) -> bool:
        return any(note.code == code for note in self.result.remarks)

    @property
    def _can_be_compared(self) -> bool:
        layout = self.result.layout
        has_rows = self.result.sample is not None and not self.reading.shares_thresholds
        is_all_free = len(layout.free_thresholds) == layout.n_thresholds > 0
        return self.is_compared and has_rows and is_all_free

    @cached_property
    def is_straight(self) -> bool:
        """Whether a straight line fits about as well."""
        if self.has_note("straight") or not self._can_be_compared:
            return self.has_note("straight")
        numbers = np.array([x.numbers for x in self.rows("change") + self.rows("jump")])
        is_plain = (abs(numbers[:, 0]) > _PLAINLY_BENT * numbers[:, 1]).any()
        if is_plain and not self.unplaced:
            return False
        return bool(line_fits_as_well(self.result)[self.level])

    @property
    def is_weak(self) -> bool:
        """Whether the data place none of the thresholds, or call for none."""
        is_unplaced = len(self.unplaced) == self.result.layout.n_thresholds
        return self.is_straight or (
            is_unplaced and not certain_changes(self.reading, self.level)
        )

    @property
    def line_slope(self) -> Row | None:
        """The slope of a straight line, if the rows are there to fit one."""
        if not self.result.layout.n_thresholds:
            return self.rows("slope")[0]
        if not self._can_be_compared:
            return None
        line = straight_line(self.result)
        at = self.level, line.layout.indices.slopes[0]
        limits = wald_intervals(line, self.reading.confidence)[at]
        return Row(
            "slope", "", np.r_[line.reported()[at], standard_errors(line)[at], limits]
        )


def _subject(result: Result, level: int | None) -> str:
    """Name what one level's curve describes, or each level's."""
    settings, y_name = result.settings, result.features.y_name
    if level is None:
        subject = f"each {settings.kind} of {y_name}"
    elif settings.percentiles:
        subject = f"{settings.label(level)} of {y_name}"
    elif settings.taus[level] == 0.5:
        subject = (
            f"the {'mean' if settings.kind == 'expectile' else 'median'} of {y_name}"
        )
    else:
        subject = f"the {settings.taus[level]:g} {settings.kind} of {y_name}"
    link = settings.loss.link_name
    return f"the {link} of {subject}" if link else subject


def _capital(sentence: str) -> str:
    return sentence[0].upper() + sentence[1:]


def _values(rows: list[Row], share: str = "") -> str:
    """List some estimates, with their intervals if they are few."""
    if len(rows) > _MOST_IN_FULL:
        return joined([row.texts(None)[0] for row in rows])
    return joined([row.in_sentence(share * (k == 0)) for k, row in enumerate(rows)])


def _span(rows: list[Row]) -> str:
    """Say from what to what some estimates run."""
    ordered = sorted(rows, key=lambda row: row.numbers[0])
    return f"from {ordered[0].texts(None)[0]} to {ordered[-1].texts(None)[0]}"


def _without_a_bend(curve: Curve, share: str) -> str:
    result, slope = curve.result, curve.line_slope
    x_name, noun = result.features.x_name, result.layout.shape.noun
    subject = _subject(result, curve.level)
    if not result.layout.n_thresholds:
        assert slope is not None
        chosen = "" if result.bic is None else f"BIC finds no {noun}. "
        return (
            f"{chosen}{_capital(subject)} is fitted as a straight line in {x_name}, "
            f"with a slope of {slope.in_sentence(share)}."
        )
    first = f"The data do not place a {noun} in {subject} against {x_name}"
    if curve.is_straight:
        first += ", and a straight line fits about as well"
    elif slope is not None:
        first += ", though a straight line fits less well"
    if slope is None:
        return f"{first}. The estimate is {_values(curve.rows('threshold'), share)}."
    return f"{first}. That line's slope is {slope.in_sentence(share)}."


def _where(curve: Curve, subject: str, share: str) -> str:
    """Say where a curve bends or jumps, after any doubt about its thresholds."""
    layout = curve.result.layout
    noun, count = layout.shape.noun, layout.n_thresholds
    sizes = curve.rows("jump") or curve.rows("change")
    pairs = dict(enumerate(zip(curve.rows("threshold"), sizes, strict=True)))
    placed = {k: pair for k, pair in pairs.items() if k not in curve.unplaced} or pairs
    doubt, verb = "", f"{noun}s"
    if not layout.free_thresholds:
        doubt = f"With the threshold{'s' * (count > 1)} fixed, "
        changes = curve.rows("jump") + curve.rows("change")
        if not any(row.numbers[2:].prod() > 0 for row in changes):
            verb = f"does not clearly {noun}"
    elif curve.has_note("max-thresholds"):
        placed, doubt = pairs, f"There may be more than {count} {noun}s, but "
    elif certain := certain_changes(curve.reading, curve.level):
        # The rows of a certain one's neighbours are mixed with its own.
        clear = {k: x for k, x in placed.items() if not {k - 1, k + 1} & set(certain)}
        placed = dict(sorted((clear | certain).items()))
        doubt = f"The order of the {noun}s is in doubt, but "
    elif len(placed) < count:
        doubt = f"The data place only {len(placed)} of the {count} {noun}s: "
    where = _positions(curve.result, list(placed.values()), share)
    region, (low, high) = curve.result.search_range, pairs[0][0].numbers[2:]
    if count == 1 and low <= region.low < region.high <= high:
        where += ", an interval that fills the range allowed"
    return _capital(f"{doubt}{subject} {verb} {where}.")


def _positions(result: Result, pairs: list[tuple[Row, Row]], share: str) -> str:
    """List some thresholds, each of which is given with its jump or slope change."""
    x_name, positions = result.features.x_name, [position for position, _ in pairs]
    if len(pairs) > 2 * _MOST_IN_FULL:
        return f"{len(pairs)} times, {_span(positions)} in {x_name}"
    if not result.layout.shape.jumps or len(pairs) > _MOST_IN_FULL:
        return f"at {x_name} = {_values(positions, share)}"
    return joined(
        [
            f"by {size.in_sentence(share * (k == 0))} at {x_name} = {at.in_sentence()}"
            for k, (at, size) in enumerate(pairs)
        ]
    )


def _slopes(curve: Curve) -> str:
    """Return a sentence on one curve's slopes, unless it is a staircase."""
    layout, slopes = curve.result.layout, curve.rows("slope")
    is_first_interval = not layout.free_thresholds and not layout.shape.jumps
    share = percent(curve.reading.confidence) * is_first_interval
    if set(layout.segments.bounds) == {FLAT} or len(slopes) > 2 * _MOST_IN_FULL + 1:
        return ""
    if not layout.shape.can_bend:
        return f" The slope is {slopes[0].in_sentence(share)} throughout."
    if len(slopes) == 2:
        before, after = slopes[0].in_sentence(share), slopes[1].in_sentence()
        return f" The slope is {before} before that, and {after} after."
    estimates = joined([row.texts(None)[0] for row in slopes])
    return f" From left to right, the slopes are {estimates}."


def finding_of(curve: Curve) -> str:
    """Return where one curve bends and its slopes, or that the data do not tell."""
    share = percent(curve.reading.confidence)
    if curve.is_weak:
        return _without_a_bend(curve, share)
    return _where(curve, _subject(curve.result, curve.level), share) + _slopes(curve)


def shared_finding(curves: list[Curve], central: Curve, subject: str | None) -> str:
    """Return the finding for levels or groups that share their thresholds.

    ``subject`` is given for groups, as the words that precede their curve's name.
    """
    if central.is_weak:
        return finding_of(central)
    share, result = percent(central.reading.confidence), central.result
    named = _subject(result, None) if subject is None else subject + _subject(result, 0)
    where = _where(central, named, share)
    if result.layout.n_thresholds > 1 or not result.layout.shape.can_bend:
        return where
    before, after = ([x.rows("slope")[k] for x in curves] for k in (0, 1))
    return (
        f"{where} The slopes run {_span(before)} before that, and {_span(after)} after."
    )


def findings_of(curves: list[Curve], plural: str) -> str:
    """Return the finding for levels, groups or columns with their own thresholds."""
    if len(curves) > _MOST_COMPARED:
        curves = [Curve(x.name, x.reading, x.level, is_compared=False) for x in curves]
    share = percent(curves[0].reading.confidence)
    noun = curves[0].result.layout.shape.noun
    weak = [curve for curve in curves if curve.is_weak]
    bent = [curve for curve in curves if not curve.is_weak]
    sentences = []
    if weak:
        names = joined([curve.name for curve in weak])
        if len(weak) > _MOST_IN_FULL:
            how_many = f"{len(weak):,}" if bent else "any"
            names = f"{how_many} of the {len(curves):,} {plural}"
        slopes = [slope for curve in weak if (slope := curve.line_slope)]
        line = ""
        if len(slopes) == len(weak) <= _MOST_IN_FULL:
            line = f", where a straight line has a slope of {_values(slopes, share)}"
        sentences.append(f"The data do not place a {noun} for {names}{line}.")
    positions = [
        [x for k, x in enumerate(curve.rows("threshold")) if k not in curve.unplaced]
        or curve.rows("threshold")
        for curve in bent
    ]
    every = [row for of_curve in positions for row in of_curve]
    if len(every) <= _MOST_IN_FULL + 1 and bent:
        parts = [
            f"at {_values(rows, share * (k == 0))} for {curve.name}"
            for k, (curve, rows) in enumerate(zip(bent, positions, strict=True))
        ]
        sentences.append(f"The curve {noun}s {joined(parts)}.")
    elif bent:
        which = f"the other {plural}" if weak else f"all {len(bent):,} {plural}"
        if len(bent) <= _MOST_IN_FULL or plural == "columns":
            sentences.append(f"The curve {noun}s for {joined([x.name for x in bent])}.")
        else:
            x_name = bent[0].result.features.x_name
            sentences.append(
                f"For {which}, the {noun}s lie {_span(every)} in {x_name}."
            )
    return " ".join(sentences)
