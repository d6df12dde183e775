"""Many small groups, beside a plain loop."""

import numpy as np
import pandas as pd

from benchmarks.report import table
from benchmarks.timing.measure import seconds
from ctexpectile import BentLineExpectileRegressor, GroupedBentLineRegressor


def many_groups(full: bool) -> str:
    n_groups, n_rows = 10_000 if full else 500, 50
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n_groups * n_rows)
    y = 2 * np.maximum(x - 5, 0) + rng.normal(size=x.size)
    frame = pd.DataFrame({"x": x, "group": np.arange(n_groups).repeat(n_rows)})

    def over_arrays() -> object:
        pairs = zip(x.reshape(-1, n_rows, 1), y.reshape(-1, n_rows), strict=True)
        return [BentLineExpectileRegressor().fit(*pair) for pair in pairs]

    def over_frames() -> object:
        return [
            BentLineExpectileRegressor().fit(part[["x"]], y[part.index])
            for _, part in frame.groupby("group")
        ]

    grouped = GroupedBentLineRegressor(by="group")
    ways = {
        "a loop over arrays that are already split": over_arrays,
        "a loop over `groupby`": over_frames,
        "`GroupedBentLineRegressor`": lambda: grouped.set_params(n_jobs=1).fit(
            frame, y
        ),
        "the same, `n_jobs=2`": lambda: grouped.set_params(n_jobs=2).fit(frame, y),
    }
    least = dict.fromkeys(ways, np.inf)
    for name in [*ways] * 2:  # They take turns, so that a slow spell falls on all.
        least[name] = min(least[name], seconds(ways[name], repeats=1))
    rows = [[name, f"{taken:.1f}"] for name, taken in least.items()]
    return table([f"{n_groups:,} groups of {n_rows} rows", "seconds"], rows)
