"""Complete docstrings for estimators that share parameters or attributes."""

import re
from collections.abc import Callable, Iterable
from inspect import cleandoc, signature
from typing import TypeVar

Kind = TypeVar("Kind", bound=type)


def _section(title: str) -> re.Pattern[str]:
    return re.compile(rf"(?<=\n{title}\n{'-' * len(title)}\n).*?(?=\n\n)", re.DOTALL)


def _entries(kind: type, title: str) -> dict[str, str]:
    """Return the entries of a docstring's section, by their first names."""
    text = _section(title).findall(cleandoc(kind.__doc__ or ""))[0]
    return {re.split("[ ,]", x)[0]: x for x in re.split(r"\n(?=\S)", text)}


def _rewrite(kind: type, title: str, entries: Iterable[str]) -> None:
    text = "\n".join(entries)
    kind.__doc__ = _section(title).sub(lambda _: text, cleandoc(kind.__doc__ or ""))


def with_parameters_of(source: type) -> Callable[[Kind], Kind]:
    """Fill a docstring's missing parameters from ``source``, in signature order."""

    def complete(kind: Kind) -> Kind:
        if kind.__doc__:  # `python -OO` drops docstrings.
            entries = _entries(source, "Parameters") | _entries(kind, "Parameters")
            _rewrite(
                kind, "Parameters", (entries[x] for x in signature(kind).parameters)
            )
        return kind

    return complete


def with_attributes_of(source: type, size: str) -> Callable[[Kind], Kind]:
    """Append the attributes that only ``source`` lists, with ``size`` for n_taus."""

    def complete(kind: Kind) -> Kind:
        if kind.__doc__:
            entries = _entries(kind, "Attributes")
            for name, entry in _entries(source, "Attributes").items():
                entries.setdefault(name, entry.replace("n_taus", size))
            _rewrite(kind, "Attributes", entries.values())
        return kind

    return complete
