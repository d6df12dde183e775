"""Run the simulation studies: python -m benchmarks.simulate quick|full [study ...]

The quick mode uses a fiftieth of the samples and only prints. The full mode also
writes its tables into docs/.
"""

import argparse
from time import perf_counter

from benchmarks.report import publish
from benchmarks.studies import intervals, levels, limits, paper, several
from benchmarks.studies.runner import Runner

STUDIES = {
    study.__name__: study
    for study in (
        paper.estimation,
        paper.power,
        intervals.coverage,
        intervals.hard_designs,
        intervals.bootstrap,
        intervals.bands,
        intervals.clusters,
        intervals.cluster_bootstrap,
        limits.thin_side,
        limits.few_clusters,
        several.bic,
        several.further_bend,
        several.two_thresholds,
        levels.size,
        levels.joint_power,
        levels.equality_power,
        levels.shared_error,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["quick", "full"])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    runner = Runner(1.0 if options.mode == "full" else 0.02, options.n_jobs)
    for name in options.studies or STUDIES:
        began = perf_counter()
        text = STUDIES[name](runner)
        print(f"## {name} ({perf_counter() - began:.0f} s)\n\n{text}\n", flush=True)
        if options.mode == "full":
            publish(name, text)


if __name__ == "__main__":
    main()
