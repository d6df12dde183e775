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


class Caught(NamedTuple):
    message: str
    category: type[Warning]


# Unlike `warnings.catch_warnings`, this is safe when fits run in threads.
_COLLECTOR: ContextVar[list[Caught] | None] = ContextVar("collector", default=None)


def warn(messages: Iterable[str], category: type[Warning] = ThresholdWarning) -> None:
    """Warn at the first line of the caller's own code."""
    messages = list(messages)
    if not messages:
        return
    collector = _COLLECTOR.get()
    if collector is not None:
        collector.extend(Caught(message, category) for message in messages)
        return
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth += 1
    for message in messages:
        warnings.warn(message, category, stacklevel=depth)


def warn_merged(
    caught: dict[Any, list[Caught]],
    merge: Callable[[dict[Any, list[str]]], Iterable[str]],
) -> None:
    """Give the warnings of several groups or columns, merged within each category."""
    categories = (each.category for own in caught.values() for each in own)
    for category in dict.fromkeys(categories):
        messages = {
            label: [each.message for each in own if each.category is category]
            for label, own in caught.items()
        }
        warn(merge(messages), category)


@contextmanager
def collected() -> Iterator[list[Caught]]:
    """Keep the package's warnings in a list, and give none of them."""
    caught: list[Caught] = []
    token = _COLLECTOR.set(caught)
    try:
        yield caught
    finally:
        _COLLECTOR.reset(token)
