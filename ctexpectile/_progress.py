"""Progress bars, for whichever long loop is outermost."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ctexpectile._optional import require

Item = TypeVar("Item")
Method = TypeVar("Method", bound=Callable[..., Any])

_WANTED = ContextVar("ctexpectile_progress", default=False)


@contextmanager
def showing(wanted: bool) -> Iterator[None]:
    """Let the long loops inside show a bar, or stop them."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def with_progress(method: Method) -> Method:
    """Show bars during an estimator's method, if its ``progress`` asks for them."""

    @wraps(method)
    def shown(estimator: Any, *arguments: Any, **options: Any) -> Any:
        if getattr(estimator, "progress", False) is False:
            return method(estimator, *arguments, **options)
        if not isinstance(estimator.progress, bool | np.bool_):
            raise ValueError(
                f"progress must be one of False, True, got {estimator.progress!r}."
            )
        with showing(bool(estimator.progress)):
            return method(estimator, *arguments, **options)

    return cast(Method, shown)


@contextmanager
def bar(total: int, what: str, asked: bool = False) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a bar, if one is wanted. None shows inside it."""
    if not (asked or (_WANTED.get() and total > 1)):
        yield lambda count: None
        return
    tqdm = require("tqdm.auto", "progress=True", "progress").tqdm
    with tqdm(total=total, desc=what) as shown, showing(False):
        yield shown.update


def each_of(
    work: Callable[[Item], Any], items: Collection[Item], what: str
) -> list[Any]:
    """Return ``work(item)`` for each item."""
    if not _WANTED.get():
        return list(map(work, items))
    answers = []
    with bar(len(items), what) as advance:
        for item in items:
            answers.append(work(item))
            advance(1)
    return answers
