"""From each format to the next. These know files only, and none of the classes."""

from collections.abc import Callable
from typing import Any

import numpy as np

Saved = dict[str, Any]


def _from_format_1(saved: Saved) -> None:
    """Gather ``_state``, ``_position`` and ``_axes`` into one record."""
    if "_state" not in saved:  # It is not fitted.
        return
    state = saved.pop("_state")
    axes = [{"dates": dates, "zone": zone} for dates, zone in saved.pop("_axes")]
    names = saved.get("feature_names_in_", [f"x{j}" for j in range(len(axes))])
    common = {
        "features": {
            "names": [str(name) for name in names],
            "axes": axes,
            "position": saved.pop("_position"),
            "categories": {},
            "y_name": "y",
        },
        "description": state["data"],
        "remarks": tuple(state["problems"]),
    }
    if "model" in state:
        saved["coef_names_"] = [str(name) for name in names]
        saved["result"] = common | _regression_from_format_1(saved, state)
    else:
        saved["evidence"] = common | _test_from_format_1(saved, state)


def _shape_from_format_1(flat: str | None) -> Saved:
    return {"flat": flat, "bounds": ((-np.inf, np.inf),), "through": None}


def _regression_from_format_1(saved: Saved, state: Saved) -> Saved:
    model = state["model"]
    record = {
        "settings": model["settings"] | {"percentiles": None},
        "shape": _shape_from_format_1(model["settings"]["flat"]),
        "centring": model["centring"] | {"n_covariates": model["n_covariates"]},
        "origin": model["origin"],
        "region": model["region"]
        | {"limits": None, "extent": None, "by_rows": False, "ranges": None},
        "solution": model["solution"] | {"moves": None},
        "mean_losses": np.array(saved["loss_"], ndmin=1),
        "bic": np.array(saved["bic_"]) if "bic_" in saved else None,
    }
    if model["sample"] is None:
        record["sandwich"] = state["sandwich"] | {"slow_dof": state["sandwich"]["dof"]}
        record["cautions"] = tuple(state["cautions"])
        record["error_model"] = ()
        n_levels = len(model["settings"]["taus"])
        record["shares_below"] = np.full(n_levels, np.nan)
        record["goodness"] = np.full((n_levels, 2, 4), np.nan)
    else:
        record["sample"] = model["sample"] | {"time": None, "first_given": None}
    return record


def _test_from_format_1(saved: Saved, state: Saved) -> Saved:
    return {
        "method": "cusum",
        "shape": _shape_from_format_1(state["flat"]),
        "n_thresholds": state["n_thresholds"],
        "taus": np.array(saved["taus_"]),
        "candidates": state["candidates"],
        "process": saved["process_"] / state["units"][:, None],
        "null_distribution": np.array(saved["null_distribution_"]),
        "significance": state["significance"],
        "hinges": state["hinges"],
    }


def _from_format_2(saved: Saved) -> None:
    """Add what the records have gained."""
    for kind in {"evidence", "result"} & set(saved):
        saved[kind] = saved[kind] | {"shape": saved[kind]["shape"] | {"jumps": False}}
    if "evidence" in saved:
        saved["evidence"] = saved["evidence"] | {"family": "gaussian"}
    if "result" not in saved:
        return
    record = saved["result"] | {"family": "gaussian", "given_weight": np.nan}
    if "sample" in record:
        record["sample"] = record["sample"] | {"ar_order": None}
    else:
        record |= {"absorbs_clusters": False, "infinite": [], "dispersion": np.nan}
        record["gaps_at_jumps"] = np.empty((0, 2))
    saved["result"] = record


def _from_format_3(saved: Saved) -> None:
    """Give each note a code, and each sandwich that stands for the rows shifts of 0.

    An older note's kind is not known, so its text serves as its code. Nor is it known
    which categories were declared but unused, so there are taken to be none.
    """

    def upgraded(record: Saved) -> Saved:
        record = dict(record)
        for key in {"remarks", "cautions"} & set(record):
            record[key] = tuple((text, text, "") for text in record[key])
        if "sandwich" in record:
            sandwich = record["sandwich"]
            n_levels = len(sandwich["step_dof"])
            shifts = np.zeros((n_levels, sandwich["sizes"].size // n_levels, 2))
            record["sandwich"] = sandwich | {"shifts": shifts}
        if "features" in record:
            given = record["features"]["categories"]
            categories = {j: each | {"unused": ()} for j, each in given.items()}
            record["features"] = record["features"] | {"categories": categories}
        if "columns" in record:
            record["columns"] = {k: upgraded(x) for k, x in record["columns"].items()}
        return record

    for kind in {"result", "evidence", "grouping", "additive"} & set(saved):
        saved[kind] = upgraded(saved[kind])


# Each changes a saved estimator, in place, from the format of its key to the next.
MIGRATIONS: dict[int, Callable[[Saved], None]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
