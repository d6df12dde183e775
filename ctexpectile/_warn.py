"""Warnings that point at the user's own line, or are collected to be given later."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

from ctexpectile.exceptions import ThresholdWarning

_PACKAGE = str(Path(__file__).parent)


class Note(NamedTuple):
    """Something that the user must know, as a warning or in a summary."""

    code: str  # the same for all notes of one kind, whatever their figures
    text: str
    subject: str = ""  # the threshold, slope or level that it is about, if just one


class Caught(NamedTuple):
    note: Note
    category: type[Warning]


# Unlike `warnings.catch_warnings`, this is safe when fits run in threads.
_COLLECTOR: ContextVar[list[Caught] | None] = ContextVar("collector", default=None)


def warn(notes: Iterable[Note], category: type[Warning] = ThresholdWarning) -> None:
    """Warn at the first line of the caller's own code."""
    notes = list(notes)
    if not notes:
        return
    collector = _COLLECTOR.get()
    if collector is not None:
        collector.extend(Caught(note, category) for note in notes)
        return
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    for note in notes:
        warnings.warn(note.text, category, stacklevel=depth)


def warn_merged(
    caught: dict[Any, list[Caught]],
    merge: Callable[[dict[Any, list[Note]]], Iterable[Note]],
) -> None:
    """Give the warnings of several groups or columns, merged within each category."""
    categories = (each.category for own in caught.values() for each in own)
    for category in dict.fromkeys(categories):
        notes = {
            label: [each.note for each in own if each.category is category]
            for label, own in caught.items()
        }
        warn(merge(notes), category)


@contextmanager
def collected() -> Iterator[list[Caught]]:
    """Keep the package's warnings in a list, and give none of them."""
    caught: list[Caught] = []
    token = _COLLECTOR.set(caught)
    try:
        yield caught
    finally:
        _COLLECTOR.reset(token)
