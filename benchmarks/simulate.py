"""Run the simulation studies: python -m benchmarks.simulate quick|full [study ...]

The quick mode uses a fiftieth of the samples and only prints. The full mode also
writes its tables into benchmarks/results/, or for the paper, docs/.
"""

from benchmarks.report import run_command
from benchmarks.studies import (
    additive,
    families,
    groups,
    intervals,
    jumps,
    levels,
    limits,
    moderated,
    paper,
    percentiles,
    proofs,
    quantiles,
    series,
    several,
    shapes,
    users,
)
from benchmarks.studies.runner import Runner

STUDIES = [
    paper.estimation,
    paper.power,
    users.user_coverage,
    users.user_bic,
    moderated.moderated_intervals,
    moderated.moderated_tests,
    moderated.false_warnings,
    families.family_enumeration,
    families.family_coverage,
    families.family_tests,
    quantiles.quantile_enumeration,
    quantiles.quantile_coverage,
    quantiles.quantile_tests,
    jumps.jump_enumeration,
    jumps.jump_coverage,
    jumps.jump_tests,
    jumps.continuity,
    additive.additive_search,
    additive.additive_coverage,
    additive.additive_bic,
    series.series_tests,
    series.series_coverage,
    series.series_bic,
    series.series_cost,
    series.series_others,
    series.series_warnings,
    groups.group_tests,
    groups.group_intervals,
    shapes.shape_coverage,
    shapes.valley_coverage,
    percentiles.percentile_calibration,
    percentiles.percentile_rival,
    intervals.coverage,
    intervals.hard_designs,
    intervals.bootstrap,
    intervals.bands,
    intervals.clusters,
    intervals.cluster_bootstrap,
    limits.thin_side,
    limits.many_covariates,
    limits.few_clusters,
    proofs.pair_enumeration,
    proofs.pair_proofs,
    several.bic,
    several.further_bend,
    several.two_thresholds,
    levels.size,
    levels.joint_power,
    levels.equality_power,
    levels.shared_error,
]

if __name__ == "__main__":
    run_command(__doc__, STUDIES, Runner)
