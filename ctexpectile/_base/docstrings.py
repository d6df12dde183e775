"""Complete docstrings for estimators that share parameters, each described once."""

import re
from collections.abc import Callable
from inspect import cleandoc, signature
from typing import TypeVar

Kind = TypeVar("Kind", bound=type)

_PARAMETERS = re.compile(r"(?<=\nParameters\n----------\n).*?(?=\n\n)", re.DOTALL)


def _entries(kind: type) -> dict[str, str]:
    section = _PARAMETERS.findall(cleandoc(kind.__doc__ or ""))[0]
    return {entry.split()[0]: entry for entry in re.split(r"\n(?=\S)", section)}


def with_parameters_of(source: type) -> Callable[[Kind], Kind]:
    """Fill a docstring's missing parameters from ``source``, in signature order."""

    def complete(kind: Kind) -> Kind:
        if kind.__doc__:  # `python -OO` drops docstrings.
            entries = _entries(source) | _entries(kind)
            section = "\n".join(entries[name] for name in signature(kind).parameters)
            kind.__doc__ = _PARAMETERS.sub(lambda _: section, cleandoc(kind.__doc__))
        return kind

    return complete
