"""How good this checkout's local searches are, beside an earlier commit's."""

import json

import numpy as np

from benchmarks.compare import hard_fits
from benchmarks.compare.release import ROOT, ask, checked_out, start
from benchmarks.report import table

# Losses that differ by less than this share are the same local minimum.
_SAME = 1e-7
_HEADER = ["search", "samples", "loss higher now", "lower now", "greatest rise"]
_HEADER += ["greatest fall", "BIC chooses otherwise"]


def row_of(kind: str, before: list, now: list) -> list[object]:
    """Compare two releases' answers, each a loss and the counts that BIC chose."""
    pairs = list(zip(before, now, strict=True))
    excess = np.array([second[0] / first[0] - 1 for first, second in pairs])
    extremes = f"{excess.max():.1%}", f"{-excess.min():.1%}"
    n_changed = sum(first[1] != second[1] for first, second in pairs)
    counts = (excess > _SAME).sum(), (excess < -_SAME).sum()
    return [kind, len(pairs), *counts, *extremes, n_changed]


def searches(commit: str, n_cases: int) -> str:
    """Return a table, from so many samples in all."""
    rows, seeds = [], range(n_cases // len(hard_fits.KINDS))
    with (
        checked_out(commit) as folder,
        start(hard_fits.__file__, folder) as old,
        start(hard_fits.__file__, ROOT) as new,
    ):
        for kind in hard_fits.KINDS:
            before, now = (
                [json.loads(ask(process, f"{kind} {seed}")) for seed in seeds]
                for process in (old, new)
            )
            rows.append(row_of(kind, before, now))
    return table(_HEADER, rows)
