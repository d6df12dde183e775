"""The saved format, and its migrations.

A saved estimator is its parameters, its public attributes, ``format_version_``, and, if
it is fitted, one entry ``"result"``, ``"evidence"``, ``"grouping"`` or ``"additive"``.
That entry holds only built-in types, NumPy arrays and public estimators, under keys
that are spelled out in ``records.py``. So a pickle names no private class, and renaming
a field changes no file.
"""

from functools import cache
from inspect import Parameter, signature
from typing import Any

from ctexpectile._additive import AdditiveResult
from ctexpectile._result import Evidence, Grouping, Result
from ctexpectile._saving import records
from ctexpectile._saving.migrations import MIGRATIONS

FORMAT_VERSION = 4

__all__ = ["FORMAT_VERSION", "from_saved", "to_saved"]


def to_saved(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what is stored for an estimator with these attributes."""
    saved = {"format_version_": FORMAT_VERSION, **attributes}
    fitted = saved.pop("_result", None)
    if isinstance(fitted, Result):
        saved["result"] = records.write_result(fitted)
    elif isinstance(fitted, Evidence):
        saved["evidence"] = records.write_evidence(fitted)
    elif isinstance(fitted, Grouping):
        saved["grouping"] = records.write_grouping(fitted)
    elif isinstance(fitted, AdditiveResult):
        saved["additive"] = records.write_additive(fitted)
    return saved


def from_saved(saved: dict[str, Any], kind: type) -> dict[str, Any]:
    """Return the attributes of an estimator of this class, from any earlier format."""
    version = saved.get("format_version_", 1)  # Format 1 marked only fitted estimators.
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {kind.__name__} was saved in format {version}, but this release of "
            f"ctexpectile reads formats up to {FORMAT_VERSION}. Upgrade ctexpectile to "
            "open it."
        )
    attributes = dict(saved)
    for older in range(version, FORMAT_VERSION):
        MIGRATIONS[older](attributes)
    attributes["format_version_"] = FORMAT_VERSION
    if "result" in attributes:
        attributes["_result"] = records.read_result(attributes.pop("result"))
    elif "evidence" in attributes:
        attributes["_result"] = records.read_evidence(attributes.pop("evidence"))
    elif "grouping" in attributes:
        attributes["_result"] = records.read_grouping(attributes.pop("grouping"))
    elif "additive" in attributes:
        attributes["_result"] = records.read_additive(attributes.pop("additive"))
    else:  # scikit-learn takes an attribute that ends in "_" as a sign of fitting.
        del attributes["format_version_"]
    return _defaults(kind) | attributes


@cache
def _defaults(kind: type) -> dict[str, Any]:
    parameters = signature(kind).parameters.items()
    return {k: p.default for k, p in parameters if p.default is not Parameter.empty}
