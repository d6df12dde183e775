"""What a column of text really holds: numbers, amounts of a unit, or dates.

Each finding comes with the pandas code that converts the column.
"""

import re
from collections.abc import Sequence
from datetime import date, datetime
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ctexpectile._typing import Array

_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"
_MINUSES = "\N{MINUS SIGN}\N{EN DASH}"
_SIGN = rf"[+\-{_MINUSES}]?"
_CURRENCY = "[$€£¥₹]|CHF|EUR|USD|GBP|kr"
_NUMBER = re.compile(
    rf"\s*{_SIGN}(?P<before>{_CURRENCY})?\s*{_SIGN}"
    rf"(?P<digits>\d+([.,{_SPACES}{_APOSTROPHES}]\d{{3}})*([.,]\d*)?|[.,]\d+)"
    rf"([eE]{_SIGN}\d+)?\s*(?P<after>{_CURRENCY}|%|(°|[^\W\d])[^\s\d]{{0,9}}[23]?)?\s*"
)
_CLASS = re.compile(
    r"\d\s*(\+|[-/\N{EN DASH}]\s*\d|[^\W\d])|[^\W\d]\s*\d"
)  # "5-10", "over 3"
_LIMIT = re.compile(r"\s*[<>≤≥]=?(?P<number>.*)")
_MONTH_FORMS = ["%b-%y", "%b-%Y", "%b %y", "%b %Y", "%B %Y", "%b/%y", "%Y-%b"]
_MONTH_FORMS += ["%Y-%m", "%Y/%m", "%m/%Y", "%m-%Y"]
_DAY_FORMS = [
    mark.join(parts)
    for mark in "-/. "
    for year in ("%Y", "%y")
    for parts in (("%d", "%b", year), ("%d", "%m", year), ("%m", "%d", year))
]
_DAY_FORMS += [f"{year}{x}%m{x}%d" for year in ("%Y", "%y") for x in "-/."]
_DAY_FORMS += ["%d%b%Y", "%d%b%y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_DATE_FORMS = _MONTH_FORMS + [
    day + clock for clock in ("", " %H:%M", " %H:%M:%S") for day in _DAY_FORMS
]
# Dates are parsed for so many labels. More would tell day from month more often.
_MOST_PARSED = 500
# Stray values that a remedy lists. More make it longer to read.
_MOST_LISTED = 10
# Up to this many labels, amounts such as "10 mg", or numbers beside the likes of "3+",
# are categories. More accepts finer classes, and more measurements by mistake.
MOST_CLASSES = 20


class Finding(NamedTuple):
    message: str
    may_be_labels: bool  # whether a covariate may well be meant as categories


def about_text(name: str, labels: Sequence[Any], codes: Array) -> Finding | None:
    """Say what a column holds, given each row's index among its distinct labels."""
    if all(re.fullmatch(r"\d{4}-?Q[1-4]", str(x)) for x in labels):
        message = (
            f"{name} holds quarters as text, such as {labels[0]!r}. Convert it with "
            "`pandas.PeriodIndex(column, freq='Q')`."
        )
        return Finding(message, True)
    return _about_dates(name, labels, codes) or _about_numbers(name, labels, codes)


def prevail(is_of_kind: Array, codes: Array) -> bool:
    """Say whether some of the labels make most of the rows, or most of many labels."""
    by_rows = is_of_kind[codes].mean() > 0.5
    return bool(by_rows or is_of_kind.sum() > max(is_of_kind.size / 2, 4))


def _strays(labels: Sequence[Any], is_stray: Array, codes: Array) -> str:
    """Quote the first few stray labels, each with its first row."""
    rows = np.flatnonzero(is_stray[codes])
    firsts = rows[np.sort(np.unique(codes[rows], return_index=True)[1])]
    named = [f"{labels[codes[row]]!r:.30} at position {row}" for row in firsts[:3]]
    more = f" and {firsts.size - 3:,} more" if firsts.size > 3 else ""
    return f", but for {', '.join(named)}{more}" if named else ""


def _parses(label: Any, form: str) -> bool:
    if isinstance(label, date):
        return True
    try:
        datetime.strptime(str(label).strip(), form)
    except ValueError:
        return False
    return True


def is_season(label: Any) -> bool:
    """Recognise a pair of years, such as 2010-11."""
    match = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", str(label))
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _about_dates(name: str, labels: Sequence[Any], codes: Array) -> Finding | None:
    some = list(labels[:: len(labels) // _MOST_PARSED + 1])
    texts = [x for x in some if isinstance(x, str) and re.search(r"\d", x)]
    probes = texts[:: len(texts) // 2 + 1]
    parsed = {
        form: [x for x in some if _parses(x, form)]
        for form in _DATE_FORMS
        if any(_parses(x, form) for x in probes)
    }
    dates = max(parsed.values(), key=len, default=[])
    if len(dates) <= len(some) / 2 or all(map(is_season, dates)):
        return None
    forms = [form for form, read in parsed.items() if len(read) == len(dates)]
    is_stray = np.array([not _parses(x, forms[0]) for x in labels[:_MOST_PARSED]])
    strays = _strays(labels, is_stray, codes) if len(some) == len(labels) else ""
    is_padded = any(x != x.strip() for x in texts)
    code = f"column{'.str.strip()' * is_padded}, format={forms[0]!r}"
    remedy = f"Convert it with `pandas.to_datetime({code})`"
    if strays:
        remedy = f"Drop those rows, and c{remedy[1:]}"
    others = [repr(x) for x in forms[1:] if "%B" not in x]
    if others:
        remedy += f", or with format={' or '.join(others)} if that is their order"
    if "%y" in forms[0]:
        remedy += (
            ". That takes two digits as a year from 1969 to 2068, so check that they "
            "are a year, and its century"
        )
    example = next(x for x in dates if isinstance(x, str))
    holds = f"{name} holds dates as text, such as {example!r:.60}{strays}."
    return Finding(f"{holds} {remedy}.", False)


def _about_numbers(name: str, labels: Sequence[Any], codes: Array) -> Finding | None:
    matches = [_NUMBER.fullmatch(str(label)) for label in labels]
    is_number = np.array([match is not None for match in matches])
    is_limit = np.array([_is_limit(str(label)) for label in labels])
    if not (is_number.any() and prevail(is_number | is_limit, codes)):
        return None
    numbers = [match for match in matches if match is not None]
    marks = sorted(
        {x[part] for x in numbers for part in ("before", "after") if x[part]}
    )
    units = [mark for mark in marks if not re.fullmatch(f"{_CURRENCY}|%", mark)]
    example = max(numbers[:1000], key=lambda x: len(set(x[0]) - set("0123456789.-")))[0]
    holds = f"numbers in {' and '.join(map(repr, units[:3]))}" if units else "numbers"
    message = (
        f"{name} holds {holds} as text, such as {example!r:.60}"
        f"{_strays(labels, ~is_number, codes)}."
    )
    strays = list(map(str, compress(labels, ~is_number)))
    limits = list(map(str, compress(labels, is_limit)))
    others = list(map(str, compress(labels, ~is_number & ~is_limit)))
    if limits:
        message += (
            f" {limits[0]!r:.30} is a limit, not a value: replace it by a number, such "
            "as half of a detection limit, or drop its rows."
        )
    if others:
        message += (
            f" If that marks a missing value, read the file with na_values="
            f"{others[:_MOST_LISTED]!r} (pandas), and drop those rows."
        )
    if len({(x["before"], x["after"]) for x in numbers if x["digits"] != "0"}) > 1:
        message += " Its units or signs differ. Convert it to numbers on one scale."
    else:
        is_mixed = not all(isinstance(x, str) for x in labels)
        message += f" {_conversion(numbers, marks, is_mixed, bool(strays))}"
    has_classes = any(_CLASS.search(x) for x in others) or (
        any(re.search(r"\d", x) for x in strays) and _is_a_scale(numbers)
    )
    # A code such as "1a" or "2nd" looks like an amount, of several units.
    is_coded = len(units) > 1 and not any(re.search(r"[.,]", x[0]) for x in numbers)
    is_few = len(labels) <= MOST_CLASSES
    return Finding(message, is_coded or (is_few and (bool(units) or has_classes)))


def _is_limit(text: str) -> bool:
    match = _LIMIT.fullmatch(text)
    return match is not None and _NUMBER.fullmatch(match["number"]) is not None


def _is_a_scale(numbers: list[re.Match[str]]) -> bool:
    """Say whether these are consecutive whole numbers, like a count's classes."""
    if not all(x["digits"].isdigit() for x in numbers):
        return False
    values = {int(x["digits"]) for x in numbers}
    return max(values) - min(values) < len(values)


def _conversion(
    numbers: list[re.Match[str]], marks: list[str], is_mixed: bool, has_strays: bool
) -> str:
    """Return a sentence or two on how to make numbers of these."""
    digits = [x["digits"] for x in numbers if re.search(r"\D", x["digits"])]
    separators = [
        x for x in _SPACES + _APOSTROPHES if any(x in each for each in digits)
    ]
    minuses = [x for x in _MINUSES if any(x in each[0] for each in numbers)]
    replaced = [(x, "") for x in marks + separators] + [(x, "-") for x in minuses]

    def code(*commas: tuple[str, str]) -> str:
        steps = "".join(f".str.replace({a!r}, {b!r})" for a, b in (*replaced, *commas))
        as_text = ".astype(str)" if is_mixed and steps else ""
        return f"`column{as_text}{steps}.astype(float)` (pandas)"

    def remedy(options: str, *commas: tuple[str, str]) -> str:
        if replaced:
            return f"convert it with {code(*commas)}"
        return (
            f"read the file with {options} (pandas), or convert it with {code(*commas)}"
        )

    with_commas = [each for each in digits if "," in each]
    dotted = [each for each in digits if "." in each]
    are_dots_grouped = not is_mixed and all(
        re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+(,\d*)?", each) for each in dotted
    )
    if not with_commas:
        start = f"{'Then c' if has_strays else 'C'}onvert it with"
        if not (dotted and are_dots_grouped):
            return f"{start} {code()}."
        as_thousands = remedy("thousands='.' and decimal=','", (".", ""))
        if any(each.count(".") > 1 for each in dotted):
            return f"Its dots separate thousands: {as_thousands}."
        return f"{start} {code()}. But if its dots separate thousands, {as_thousands}."
    grouped = r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?"
    as_thousands = remedy("thousands=','", (",", ""))
    if not all(re.fullmatch(grouped, each) for each in with_commas):
        options, steps = "decimal=','", [(",", ".")]
        if dotted and not are_dots_grouped:
            return (
                f"It mixes decimal points with commas, as in {with_commas[0]!r}. If "
                f"those are decimal commas, convert it with {code(*steps)}."
            )
        if dotted:
            options, steps = f"thousands='.' and {options}", [(".", ""), *steps]
        return f"It has decimal commas: {remedy(options, *steps)}."
    # With one comma before three digits in every value, it could be either.
    is_clear = any(re.fullmatch(r"\d{2,3}", x["digits"]) for x in numbers) or any(
        each.count(",") > 1 or "." in each for each in with_commas
    )
    if is_clear:
        return f"Its commas separate thousands: {as_thousands}."
    as_decimals = remedy("decimal=','", (",", "."))
    return (
        f"If its commas separate thousands, {as_thousands}. If they are decimal "
        f"commas, {as_decimals}."
    )
