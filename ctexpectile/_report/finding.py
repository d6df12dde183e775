"""The sentence or two with which a summary opens."""

from dataclasses import replace

from ctexpectile._inference.straight_line import straight_line
from ctexpectile._model.shape import FLAT
from ctexpectile._report.curve import Curve
from ctexpectile._report.rounding import percent
from ctexpectile._report.rows import Row
from ctexpectile._report.words import joined
from ctexpectile._result import Result

# So many thresholds, levels, groups or columns are given in full. More would make the
# sentence harder to read than the table.
_MOST_IN_FULL = 3
# With more curves than this, none is compared with a line, which would double the time.
_MOST_COMPARED = 12
# A line whose loss is so many times the bend's does not look as good in a picture, even
# if the rows or clusters are too few to reject it.
_MUCH_WORSE = 1.3


def subject_of(result: Result, level: int) -> str:
    """Name what one level's curve describes, such as "the median of height"."""
    settings, tau = result.settings, result.settings.taus[level]
    subject = f"the {tau:g} {settings.kind}"
    if settings.percentiles:
        subject = settings.label(level)
    elif tau == 0.5:
        subject = "the mean" if settings.kind == "expectile" else "the median"
    return f"{subject} of {result.features.y_name}"


def _subject(result: Result, level: int) -> str:
    """Name what is a bent line: under a link, that is the link of the subject."""
    link = result.settings.loss.link_name
    return f"the {link} of " * bool(link) + subject_of(result, level)


def slope_word(curve: Curve) -> str:
    """Return the word for a slope, with its unit if that is not x's own."""
    words = curve.reading.per.words
    return f"slope per {words}" if words else "slope"


def line_verdict(result: Result, level: int) -> str:
    """Say that the thresholds are no clear gain over a straight line."""
    if result.sample is not None:
        line, bent = (x.mean_losses[level] for x in (straight_line(result), result))
        if line > _MUCH_WORSE * bent and not result.perfect_levels[level]:
            return "are too few to rule out a straight line"
    return "a straight line fits about as well"


def capital(sentence: str) -> str:
    return sentence[0].upper() + sentence[1:]


def _values(rows: list[Row], share: str = "") -> str:
    """List some estimates, with their intervals if they are few."""
    if len(rows) > _MOST_IN_FULL:
        return joined([row.texts(None)[0] for row in rows])
    return joined([row.in_sentence(share * (k == 0)) for k, row in enumerate(rows)])


def _span(rows: list[Row]) -> str:
    """Say from what to what some estimates run."""
    ordered = sorted(rows, key=lambda row: row.numbers[0])
    least, greatest = ordered[0].texts(None)[0], ordered[-1].texts(None)[0]
    return least if least == greatest else f"from {least} to {greatest}"


def _at(result: Result, positions: list[Row], share: str) -> str:
    if len(positions) > 2 * _MOST_IN_FULL:
        span = _span(positions)
        return f"at {len(positions)} values of {result.features.x_name}, {span}"
    return f"at {result.features.x_name} = {_values(positions, share)}"


def _as_a_line(curve: Curve, share: str) -> str:
    result, (slope,) = curve.result, curve.rows("slope")
    chosen = "" if result.bic is None else f"BIC finds no {result.layout.shape.noun}. "
    return (
        f"{chosen}{capital(_subject(result, curve.level))} is fitted as a straight "
        f"line in {result.features.x_name}. Its {slope_word(curve)} is "
        f"{slope.in_sentence(share)}."
    )


def _without_a_bend(curve: Curve, share: str) -> str:
    result, slope, thresholds = curve.result, curve.line_slope, curve.rows("threshold")
    noun, subject = result.layout.shape.noun, _subject(result, curve.level)
    if not result.layout.free_thresholds:
        return (
            f"With the threshold{'s' * (len(thresholds) > 1)} fixed "
            f"{_at(result, thresholds, '')}, {subject} does not clearly {noun}."
            f"{_slopes(curve, share)}"
        )
    relation = f"{subject} against {result.features.x_name}"
    first = f"The data do not place a {noun} in {relation}"
    if curve.is_straight:
        # A narrow interval for a threshold presumes the bend that is in doubt.
        is_placed = len(curve.placed) == len(thresholds) <= _MOST_IN_FULL
        if is_placed:
            first = f"The data do not establish a {noun} in {relation}"
        first += f", and {line_verdict(result, curve.level)}"
        if slope is not None:
            first += f". That line's {slope_word(curve)} is {slope.in_sentence(share)}"
        if is_placed:
            first += f". If the curve does {noun}, it is {_at(result, thresholds, '')}"
        if is_placed or slope is not None:
            return f"{first}."
    second = f"The best fit {noun}s {_at(result, thresholds, share)}"
    if slope is not None:
        second += (
            f"; a straight line fits less well, and its {slope_word(curve)} is "
            f"{slope.in_sentence()}"
        )
    return f"{first}. {second}."


def _where(curve: Curve, share: str) -> str:
    """Say where a curve bends or jumps, after any doubt about its thresholds."""
    result, layout = curve.result, curve.result.layout
    noun, count = layout.shape.noun, layout.n_thresholds
    sizes = curve.rows("jump") or curve.rows("change")
    pairs = dict(enumerate(zip(curve.rows("threshold"), sizes, strict=True)))
    shown, doubt = {k: pairs[k] for k in curve.placed}, ""
    if not layout.free_thresholds:
        doubt = "With the threshold fixed, "
        if count > 1:
            doubt = f"With {count} thresholds fixed, "
    elif curve.has_note("max-thresholds"):
        shown, doubt = pairs, f"There may be more than {count} {noun}s, but "
    elif certain := curve.certain:
        # The rows of a certain one's neighbours are mixed with its own.
        clear = {k: x for k, x in shown.items() if not {k - 1, k + 1} & set(certain)}
        shown = dict(sorted((clear | certain).items()))
        doubt = f"The order of the {count} {noun}s is in doubt, but "
    elif len(shown) < count:
        doubt = f"The data support only {len(shown)} of the {count} thresholds: "
    where = _change(result, list(shown.values()), share)
    region, (low, high) = result.search_range, pairs[0][0].numbers[2:]
    if count == 1 and low <= region.low < region.high <= high:
        where += ", an interval that fills the range allowed"
    return capital(f"{doubt}{_subject(result, curve.level)} {where}.")


def _change(result: Result, pairs: list[tuple[Row, Row]], share: str) -> str:
    """Return a verb and its thresholds, each given with its jump or slope change."""
    positions, sizes = map(list, zip(*pairs, strict=True))
    at = _at(result, positions, share)
    if not result.layout.shape.jumps or len(pairs) > _MOST_IN_FULL:
        return f"{result.layout.shape.noun}s {at}"
    if not any(size.excludes_zero for size in sizes):
        return f"changes {at}, but no jump there is clear: {_values(sizes)}"
    jumps = [
        f"by {size.in_sentence(share * (k == 0))} {_at(result, [position], '')}"
        for k, (position, size) in enumerate(pairs)
    ]
    return f"jumps {joined(jumps)}"


def _slopes(curve: Curve, share: str) -> str:
    """Return a sentence on one curve's slopes, unless it is a staircase."""
    layout, slopes, word = (
        curve.result.layout,
        curve.rows("slope"),
        slope_word(curve),
    )
    if set(layout.segments.bounds) == {FLAT} or len(slopes) > 2 * _MOST_IN_FULL + 1:
        return ""
    if not layout.shape.can_bend:
        return f" The {word} is {slopes[0].in_sentence(share)} throughout."
    if len(slopes) == 2:
        before, after = slopes[0].in_sentence(share), slopes[1].in_sentence()
        return f" The {word} is {before} before that, and {after} after."
    estimates = joined([row.texts(None)[0] for row in slopes])
    return f" From left to right, the {word} is {estimates}."


def _of_the_shape(curves: list[Curve]) -> str:
    is_wrong = any(curve.has_wrong_shape for curve in curves)
    return "The data contradict the shape that was stated. " if is_wrong else ""


def finding_of(curve: Curve) -> str:
    """Return where one curve bends and its slopes, or that the data do not tell."""
    layout, share = curve.result.layout, percent(curve.reading.confidence)
    if not layout.n_thresholds:
        finding = _as_a_line(curve, share)
    elif curve.is_weak:
        finding = _without_a_bend(curve, share)
    else:
        has_said_share = bool(layout.free_thresholds or layout.shape.jumps)
        finding = _where(curve, share) + _slopes(curve, "" if has_said_share else share)
    return _of_the_shape([curve]) + finding


def shared_finding(curves: list[Curve], plural: str) -> str:
    """Return the finding for levels or groups that have the same thresholds."""
    first, result = curves[0], curves[0].result
    layout, share = result.layout, percent(first.reading.confidence)
    if not layout.n_thresholds:
        return findings_of(curves, plural)
    at = _at(result, first.rows("threshold"), share)
    kind = "" if layout.free_thresholds else "fixed "
    what = f"{kind}thresholds" if layout.n_thresholds > 1 else f"a {kind}threshold"
    finding = f"The {len(curves):,} {plural} share {what} {at}."
    if layout.free_thresholds and all(curve.is_weak for curve in curves):
        return (
            f"The data do not place a {layout.shape.noun} that the {plural} share. The "
            f"best fit has {what} {at}."
        )
    indices = range(layout.n_thresholds)
    bent = [x.name for x in curves if any(map(x.changes_clearly, indices))]
    if not bent:
        finding += " None of their curves clearly changes there."
    elif len(bent) < len(curves):
        names = joined(bent) if len(bent) <= _MOST_IN_FULL else f"{len(bent):,} of them"
        finding += f" The curve clearly changes there only for {names}."
    elif layout.n_thresholds == 1 and layout.shape.can_bend:
        before, after = (_span([x.rows("slope")[k] for x in curves]) for k in (0, 1))
        finding += (
            f" The {slope_word(first)} is {before} before that, and {after} after."
        )
    return _of_the_shape(curves) + finding


def findings_of(curves: list[Curve], plural: str) -> str:
    """Return the finding for levels, groups or columns with their own thresholds."""
    if len(curves) > _MOST_COMPARED:
        curves = [replace(curve, may_fit_line=False) for curve in curves]
    share = percent(curves[0].reading.confidence)
    weak = [curve for curve in curves if curve.is_weak]
    bent = [curve for curve in curves if not curve.is_weak]
    sentences = []
    if weak:
        names = joined([curve.name for curve in weak])
        if len(weak) > _MOST_IN_FULL:
            how_many = f"{len(weak):,}" if bent else "any"
            names = f"{how_many} of the {len(curves):,} {plural}"
        sentences.append(_of_weak(weak, names, share))
    if bent:
        which = f"the other {plural}" if weak else f"all {len(bent):,} {plural}"
        sentences.append(_of_bent(bent, which, share))
    return _of_the_shape(curves) + " ".join(sentences)


def _of_weak(curves: list[Curve], names: str, share: str) -> str:
    result, noun = curves[0].result, curves[0].result.layout.shape.noun
    verdict = f"The data do not place a {noun}"
    if result.bic is None and not any(x.result.layout.free_thresholds for x in curves):
        verdict = f"No {noun} is {'clear' if result.layout.n_thresholds else 'fitted'}"
    slopes = [slope for curve in curves if (slope := curve.line_slope)]
    has_one_unit = len({curve.reading.per for curve in curves}) == 1
    if not (len(slopes) == len(curves) <= _MOST_IN_FULL and has_one_unit):
        return f"{verdict} for {names}."
    link = result.settings.loss.link_name
    scale = f" on the {link} scale" if link else ""
    return (
        f"{verdict} for {names}, where a straight line's "
        f"{slope_word(curves[0])}{scale} is {_values(slopes, share)}."
    )


def _of_bent(curves: list[Curve], which: str, share: str) -> str:
    result, noun = curves[0].result, curves[0].result.layout.shape.noun
    positions = [
        [curve.rows("threshold")[k] for k in curve.placed or curve.certain]
        for curve in curves
    ]
    every = [row for of_curve in positions for row in of_curve]
    if len(every) <= _MOST_IN_FULL + 1:
        parts = [
            f"at {_values(rows, share * (k == 0))} for {curve.name}"
            for k, (curve, rows) in enumerate(zip(curves, positions, strict=True))
        ]
        return f"The curve {noun}s {joined(parts)}."
    if len(curves) <= _MOST_IN_FULL or result.is_term:
        return f"The curve {noun}s for {joined([curve.name for curve in curves])}."
    x_name = result.features.x_name
    return f"For {which}, the curve {noun}s where {x_name} is {_span(every)}."
