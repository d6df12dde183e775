"""Whether this checkout's results are an earlier commit's, on seeded cases."""

import json
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from benchmarks.compare import cases
from benchmarks.compare.release import ROOT, checked_out, start
from benchmarks.report import table

# A difference beyond these is listed with its seed.
_TOLERANCES = {
    "losses": 1e-9,
    "estimates": 1e-4,
    "standard errors": 1e-4,
    "intervals": 0.01,
    "bands": 0.01,
    "bootstrap intervals": 0.01,
    "p-values": 0.005,
}
_UNITS = {"estimates": "standard error", "p-values": "1"}


def _difference(name: str, before: dict, now: dict) -> float:
    """Return the greatest difference in one kind of result, in that kind's unit."""
    old, new = np.array(before[name]), np.array(now[name])
    if old.shape != new.shape or (np.isnan(old) != np.isnan(new)).any():
        return np.inf
    unit = abs(old)
    if name == "p-values":
        unit = np.ones(old.shape)
    elif old.ndim == 2:
        unit = np.ptp(old, axis=1, keepdims=True)
    elif name == "estimates" and "standard errors" in before:
        unit = np.array(before["standard errors"])
    with np.errstate(all="ignore"):
        shares = abs(new - old) / np.fmax(unit, 1e-6 * (1 + abs(old)))
    return float(np.nanmax(shares, initial=0.0))


def compared(pairs: Iterable[tuple[str, str]]) -> str:
    """Return a table of the differences between two releases' answers."""
    differences: dict[str, dict[int, float]] = defaultdict(dict)
    for seed, lines in enumerate(pairs):
        before, now = map(json.loads, lines)
        if "refusal" in before or "refusal" in now:
            differences["refusals"][seed] = 0.0 if before == now else np.inf
            continue
        for name in before:
            differences[name][seed] = _difference(name, before, now)
    rows = []
    for name, by_seed in differences.items():
        tolerance = _TOLERANCES.get(name, 0.0)
        beyond = [f"{k} ({d:.2g})" for k, d in by_seed.items() if d > tolerance]
        unit = "width" if name.endswith(("intervals", "bands")) else "value"
        median = f"{np.median(list(by_seed.values())):.1g}"
        row = [name, len(by_seed), _UNITS.get(name, unit), median, f"{tolerance:g}"]
        rows.append([*row, ", ".join(beyond)])
    header = ["results", "cases", "unit", "median", "tolerance", "seeds beyond it"]
    return table(header, rows)


def agreement(commit: str, n_cases: int) -> str:
    seeds = "".join(f"{seed}\n" for seed in range(n_cases))
    with (
        checked_out(commit) as folder,
        start(cases.__file__, folder) as old,
        start(cases.__file__, ROOT) as new,
    ):
        for process in (old, new):
            process.stdin.write(seeds)
            process.stdin.close()
        return compared(zip(old.stdout, new.stdout, strict=True))
