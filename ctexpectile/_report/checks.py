"""The one table of checks, which gives both the warnings and a summary's notes.

A check is a function that yields a sentence or two for each fault that it finds. The
table gives it a code, says when it runs, and lists the checks whose findings are mere
symptoms of its own. The table's order is the order of importance.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning

from ctexpectile._inference.intervals.uncertainty import ThresholdUncertainty
from ctexpectile._input.categories import listed
from ctexpectile._report import (
    bends,
    cautions,
    constraints,
    families,
    jumps,
    percentiles,
    quantiles,
    segments,
    series,
    sets,
    shapes,
    transition,
)
from ctexpectile._report.rows import Reading
from ctexpectile._report.words import About
from ctexpectile._result import Result, once
from ctexpectile._warn import Note, warn


class Stage(Enum):
    """When a check runs. A summary has the notes of its model's stages but ``BAND``."""

    FIT = "fit"  # These take a `Result`, which keeps their notes.
    INFERENCE = "any interval or test"  # These take a `Result`.
    BAND = "a band"  # These take a `Result`.
    PROFILE = "a profile interval"  # These take a `Reading`.
    SUMMARY = "a summary"  # These take a `Reading`, and are no warnings.
    CABLE_FIT = "a bent cable's fit"  # These take the place of FIT.
    CABLE_SUMMARY = "its summary"  # These take the place of PROFILE and SUMMARY.


class Check(NamedTuple):
    code: str
    stage: Stage
    run: Callable[[Any], Iterable[str | About]]
    # A note about one threshold or level silences these only for the same one.
    silences: tuple[str, ...] = ()
    names_option: bool = False  # whether its advice is to set an estimator's parameter


FIT, INFERENCE, BAND, PROFILE, SUMMARY, CABLE_FIT, CABLE_SUMMARY = Stage
_OF_SETS = ("unplaced", "beyond-search", "open-set", "pieces", "second-minimum")
_OF_BENDS = (*_OF_SETS, "order", "short-segment", "no-error")
_OF_RESIDUALS = ("misfit", "autocorrelation", "uneven-noise")

CHECKS = (
    Check(
        "percent-scale", FIT, percentiles.given_as_shares, ("extreme-percentile",), True
    ),
    Check("infinite", FIT, families.infinite, (), True),
    Check("straight", FIT, bends.straight, ("edge", "unidentified", *_OF_BENDS), True),
    Check("imitated-jump", FIT, jumps.imitated, ("known-step",)),
    Check("known-step", FIT, jumps.known_steps),
    Check(
        "max-thresholds",
        FIT,
        series.too_few_allowed,
        ("shape", *_OF_RESIDUALS, *_OF_BENDS),
        True,
    ),
    Check("shape", INFERENCE, shapes.contradicted, ("uneven-noise",), True),
    Check(
        "same-bound",
        FIT,
        shapes.missing_bends,
        ("edge", "unidentified", *_OF_BENDS),
        True,
    ),
    Check("short-grid", FIT, bends.short_grid, ("edge", "jump-edge", *_OF_SETS), True),
    Check("vanished", FIT, bends.vanished, (), True),
    Check("better-outside", FIT, bends.better_outside, _OF_SETS, True),
    Check("edge", FIT, bends.at_edge, _OF_SETS, True),
    Check("jump-edge", FIT, jumps.at_edge, _OF_SETS, True),
    Check("unidentified", FIT, bends.unidentified, ("no-error",)),
    Check(
        "few-values",
        CABLE_FIT,
        transition.few_values,
        ("transition-edge", "open-transition"),
    ),
    Check("cable-shape", CABLE_SUMMARY, transition.contradicted, _OF_RESIDUALS),
    Check("transition-edge", CABLE_FIT, transition.at_edge, ("open-transition",)),
    Check("misfit", INFERENCE, series.misfit, ("uneven-noise",)),
    Check("autocorrelation", INFERENCE, series.undeclared_series, ("uneven-noise",)),
    Check("random-walk", INFERENCE, series.random_walk, ("uneven-noise",)),
    Check("bursts", INFERENCE, series.bursts),
    Check("near-separation", INFERENCE, families.near_separation, ("short-segment",)),
    Check("ties", FIT, quantiles.ties),
    Check("crossing", FIT, constraints.large_shift, ("binding",), True),
    Check("exact-percentiles", FIT, percentiles.exact),
    Check("extreme-percentile", FIT, percentiles.too_extreme, ("moved", "thin-side")),
    Check("unattained", FIT, percentiles.unattained, ("moved",)),
    Check("new-clusters", FIT, percentiles.new_clusters),
    Check("uneven-shares", FIT, percentiles.uneven_shares),
    Check("few-clusters", INFERENCE, cautions.few_clusters),
    Check("short-series", INFERENCE, series.short_series),
    Check("extreme-quantile", FIT, quantiles.too_extreme),
    Check("extreme-level", INFERENCE, cautions.extreme_levels),
    Check("thin-side", INFERENCE, cautions.thin_sides, ("biased-band",)),
    Check("biased-band", BAND, cautions.biased_bands),
    Check("order", SUMMARY, segments.order_in_doubt, (*_OF_SETS, "short-segment")),
    Check("one-cluster", SUMMARY, sets.decided_by_one_cluster, _OF_SETS),
    Check(
        "beyond-search", SUMMARY, sets.beyond_search, ("unplaced", *_OF_SETS[2:]), True
    ),
    Check("unplaced", PROFILE, sets.unplaced, _OF_SETS[2:]),
    Check("open-set", SUMMARY, sets.open_end, _OF_SETS[3:]),
    Check("open-transition", CABLE_SUMMARY, transition.open_ends),
    Check("pieces", SUMMARY, sets.pieces, _OF_SETS[4:]),
    Check("second-minimum", SUMMARY, sets.second_minima, (), True),
    Check("unfinished-set", PROFILE, sets.unfinished, (), True),
    Check("short-segment", SUMMARY, segments.short_segments),
    Check("imputed", PROFILE, cautions.imputed_scores, ("no-error",)),
    Check("no-error", SUMMARY, cautions.missing_errors),
    Check("moved", SUMMARY, percentiles.moved),
    Check("binding", SUMMARY, constraints.binding),
    Check("uneven-noise", SUMMARY, cautions.uneven_noise),
    Check("aliased", SUMMARY, cautions.aliased),
    Check("bic-room", SUMMARY, cautions.bic_out_of_room),
)
# The checks of a fit that are about its thresholds alone.
OF_THRESHOLDS = (
    "straight",
    "imitated-jump",
    "known-step",
    "same-bound",
    "short-grid",
    "vanished",
    "better-outside",
    "edge",
    "jump-edge",
    "unidentified",
)
_BY_CODE = {check.code: check for check in CHECKS}
_RANKS = {code: rank for rank, code in enumerate(_BY_CODE)}


def notes_of(subject: Result | Reading, *which: Stage | str) -> list[Note]:
    """Run the checks that have these stages or these codes."""
    return [
        Note(check.code, each) if isinstance(each, str) else Note(check.code, *each)
        for check in CHECKS
        if check.stage in which or check.code in which
        for each in check.run(subject)
    ]


@once
def inference_notes(result: Result) -> tuple[Note, ...]:
    """Return why intervals and p-values may miss their nominal coverage or size."""
    return tuple(notes_of(result, INFERENCE))


def summary_notes(reading: Reading, *more: Note) -> list[Note]:
    """Return all that the reader of a summary must know, the most important first."""
    result = reading.result
    notes = [*result.remarks, *inference_notes(result), *more]
    return arranged([*notes, *notes_of(reading, PROFILE, SUMMARY)])


def in_order(notes: Iterable[Note]) -> list[Note]:
    """Sort notes by importance. Those that no check of the table made come first."""
    return sorted(notes, key=lambda note: _RANKS.get(note.code, -1))


def arranged(notes: Iterable[Note], causes: Iterable[Note] = ()) -> list[Note]:
    """Drop symptoms, merge notes that differ only in their subjects, and sort.

    ``causes`` are notes that were given earlier, and whose symptoms are dropped too.
    """
    silenced = {each for cause in causes for each in _symptoms(cause)}
    alike: dict[tuple[str, str], list[Note]] = {}
    for note in in_order(dict.fromkeys(notes)):
        if not {(note.code, ""), (note.code, note.subject)} & silenced:
            silenced.update(_symptoms(note))
            kind = note.code, "" if note.subject else note.text
            alike.setdefault(kind, []).append(note)
    return [_merged(*group) for group in alike.values()]


def _symptoms(note: Note) -> list[tuple[str, str]]:
    check = _BY_CODE.get(note.code)
    return [(code, note.subject) for code in check.silences] if check else []


def _merged(first: Note, *others: Note) -> Note:
    subjects = list(dict.fromkeys(note.subject for note in others))
    if not subjects or subjects == [first.subject]:
        return first
    named = " and ".join(subjects) if len(subjects) <= 2 else f"{len(subjects)} others"
    return first._replace(text=f"{first.text} Much the same holds for {named}.")


def gathered(notes: Mapping[Any, Iterable[Note]], noun: str, total: int) -> list[Note]:
    """Return one note for each code, which names the groups or columns that have it.

    ``noun`` is "group" or "column", of which there are ``total``. A note that all the
    columns have alike is about the rows, and names none.
    """
    by_code: dict[tuple[str, int], dict[Any, Note]] = {}
    for label, of_label in notes.items():
        codes: list[str] = []
        for note in of_label:
            by_code.setdefault((note.code, codes.count(note.code)), {})[label] = note
            codes.append(note.code)
    merged = []
    for by_label in by_code.values():
        labels, (first, note) = list(by_label), next(iter(by_label.items()))
        is_alike = len(set(by_label.values())) == 1
        is_of_rows = noun == "column" and is_alike and not note.subject
        where = f"In {noun} {first!r}: "
        if labels == [None] or (is_of_rows and len(labels) == total):
            where = ""
        elif len(labels) > 1:
            which = f"{len(labels):,} of {total:,} {noun}s ({listed(labels)})"
            if len(labels) == total:
                which = f"every {noun}"
            where = f"In {which}: " if is_alike else f"In {which}, such as {first!r}: "
        check = _BY_CODE.get(note.code)
        names_option = check is not None and check.names_option
        hint = " Set options on the inner estimator." if names_option else ""
        merged.append(Note(note.code, f"{where}{note.text}{hint}"))
    return in_order(merged)


def warn_of_inference(result: Result, *more: Note) -> None:
    """Give the warnings that go with any interval or test, and these too."""
    warn(arranged([*inference_notes(result), *more], result.remarks))


def warn_of_band(result: Result, confidence: float) -> None:
    """Give the warnings that go with a band, or with an interval read from one."""
    imputed = notes_of(Reading(result, confidence), "imputed")
    warn_of_inference(result, *notes_of(result, BAND), *imputed)


def warn_of_profile(
    result: Result, confidence: float, shared: ThresholdUncertainty | None = None
) -> None:
    """Give the warnings that go with the thresholds' sets at a confidence level."""
    notes = notes_of(Reading(result, confidence, shared=shared), PROFILE)
    unfinished = [note for note in notes if note.code == "unfinished-set"]
    warn_of_inference(result, *(note for note in notes if note not in unfinished))
    warn(unfinished, ConvergenceWarning)
