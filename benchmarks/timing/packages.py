"""Every peer on the paper's design, at growing sizes."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.report import DOCS, publish, table
from benchmarks.timing import peers
from benchmarks.timing.measure import paper_task, traced, typical_seconds

# A peer that needs longer than this is not run at the next size.
_PATIENCE_SECONDS = 5.0
Times = dict[tuple[float, str], dict[int, float]]


def packages(full: bool) -> str:
    sizes = (200, 2000, 20_000, 200_000) if full else (200, 2000)
    times: Times = {}
    rows = []
    for tau in (0.5, 0.8):
        running = peers.available(tau)
        for n in sizes:
            medians = typical_seconds(running, partial(paper_task, n, tau))
            for name, taken in medians.items():
                times.setdefault((tau, name), {})[n] = taken
                outcome, peak = traced(partial(running[name], paper_task(n, tau)))
                if np.isnan(outcome.loss):
                    raise RuntimeError(f"{name} gave no answer at n = {n}.")
                cells = [
                    f"{1000 * taken:,.{2 if taken < 0.1 else 0}f}",
                    f"{taken / medians[peers.OURS]:,.2f}",
                    f"{(outcome.peak_bytes or peak) / 1e6:,.2f}",
                    f"{outcome.loss:.7f}",
                ]
                rows.append([str(tau), f"{n:,}", name, *cells])
                if taken > _PATIENCE_SECONDS:
                    del running[name]
    if full:
        _draw(times)
        publish("leads", _leads(times))
    header = ["tau", "n", "package", "ms", "times ours", "peak MB", "mean loss"]
    return table(header, rows)


def _leads(times: Times) -> str:
    def lead(names: list[str]) -> float:
        return min(
            each / times[0.5, peers.OURS][n]
            for name in names
            for n, each in times[0.5, name].items()
            if n >= 2000
        )

    others = [
        name for name in peers.available(0.5) if name not in (peers.OURS, peers.LSTSQ)
    ]
    leads = [("tau 0.5, n from 2,000: every peer", lead(others))]
    leads += [
        (f"tau 0.5, n from 2,000: {name}", lead([name]))
        for name in ("pwlf", "segmented")
        if name in others
    ]
    small = times[0.5, "pwlf"][200] / times[0.8, peers.OURS][200]
    leads.append(("tau 0.8, n = 200: pwlf at the mean", small))
    rows = [[name, f"{x:.1f}"] for name, x in leads]
    return table(["against", "times faster, at the least"], rows)


def _draw(times: Times) -> None:
    figure, axes = plt.subplots(
        1, 2, figsize=(9, 3.8), sharey=True, layout="constrained"
    )
    names = list(peers.available(0.5))
    for (tau, name), own in times.items():
        ax, k = axes[int(tau != 0.5)], names.index(name)
        style = {peers.OURS: {"lw": 2.5}, peers.LSTSQ: {"c": "black", "ls": "--"}}
        options = {"c": f"C{k}", "lw": 1.2, "marker": "o.s^vDPX"[k], "ms": 4}
        ax.loglog(
            *np.transpose(list(own.items())),
            label=name,
            **options | style.get(name, {}),
        )
        ax.set(title=f"\N{GREEK SMALL LETTER TAU} = {tau}", xlabel="rows")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("seconds for one fit")
    figure.legend(handles=axes[0].lines, loc="outside right upper", frameon=False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=120)
