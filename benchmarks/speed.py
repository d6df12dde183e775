"""Measure speed, memory and accuracy: python -m benchmarks.speed quick|full [part ...]

The quick mode uses small sizes and only prints. The full mode wants an idle machine,
and also writes its tables and its plot into docs/ and benchmarks/results/.
"""

import warnings

from threadpoolctl import threadpool_limits

from benchmarks.report import run_command
from benchmarks.timing.accuracy import accuracy, several, several_times
from benchmarks.timing.cable import cable
from benchmarks.timing.columns import many_columns, two_columns
from benchmarks.timing.combinations import combinations, costly_calls
from benchmarks.timing.groups import many_groups
from benchmarks.timing.jumps import jump_peers, jumps
from benchmarks.timing.limits import limits
from benchmarks.timing.losses import links, quantiles
from benchmarks.timing.measure import machine
from benchmarks.timing.packages import packages
from benchmarks.timing.scaling import scaling, workers
from ctexpectile.exceptions import ThresholdWarning

if __name__ == "__main__":
    # Samples without a bend draw warnings, and count like any other.
    warnings.simplefilter("ignore", ThresholdWarning)
    with threadpool_limits(1):
        run_command(
            __doc__,
            [
                machine,
                packages,
                scaling,
                workers,
                many_groups,
                limits,
                costly_calls,
                combinations,
                links,
                quantiles,
                jumps,
                jump_peers,
                two_columns,
                many_columns,
                cable,
                accuracy,
                several,
                several_times,
            ],
            bool,
        )
