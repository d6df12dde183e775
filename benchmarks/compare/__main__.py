"""Set this checkout beside an earlier commit: python -m benchmarks.compare COMMIT ...

`times` wants an idle machine, and the Dutch boys' data for the works that name them.
`results` compares estimates, intervals, bands and p-values on seeded cases.
`searches` compares the losses that the local searches reach, and the choices of BIC.
"""

import argparse

from benchmarks.compare.agreement import agreement
from benchmarks.compare.searches import searches
from benchmarks.compare.times import times

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("what", choices=["times", "results", "searches"])
    parser.add_argument("--only", default="", help="a pattern for the works to time")
    parser.add_argument("--cases", type=int, default=500, help="how many to compare")
    options = parser.parse_args()
    if options.what == "times":
        print(times(options.commit, options.only))
    elif options.what == "searches":
        print(searches(options.commit, options.cases))
    else:
        print(agreement(options.commit, options.cases))
