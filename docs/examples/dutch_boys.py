"""
Do shorter boys stop growing later?
===================================

The paper's first application, and a growth chart. The data are from the Fourth Dutch
Growth Study (van Buuren and Fredriks, 2001). Give a folder as the first argument to
keep the download there, and a file name as the second to save the chart.
"""

import sys
import warnings

import numpy as np

from ctexpectile import (
    BentLineMultiExpectileRegressor,
    BentLinePercentileRegressor,
    ThresholdTest,
)
from ctexpectile.datasets import fetch_dutch_boys
from ctexpectile.plot import BentLineDisplay

folder = sys.argv[1] if len(sys.argv) > 1 else None
age, height = fetch_dutch_boys(data_home=folder, return_X_y=True)
X = np.sqrt(age)
taus = (0.05, 0.15, 0.25, 0.3, 0.4, 0.5, 0.8, 0.9, 0.95, 0.98)

# Growth is a smooth curve, and the package warns that one bend misfits it. That is the
# paper's model, so carry on; the last part takes the warning up.
warnings.filterwarnings("ignore", ".*correlated in the order of")

test = ThresholdTest(taus, random_state=0).fit(X, height)
print(f"A bend at some tau: p = {test.pvalue_:.3f}")


def report(title: str, model: BentLineMultiExpectileRegressor) -> None:
    """Print each threshold as an age, and test whether the thresholds differ."""
    print(f"\n{title}\n tau    age at the bend (95%)   slope after it")
    ages, intervals = model.threshold_**2, model.conf_int()[:, -1] ** 2
    for k, (low, high) in enumerate(intervals):
        where = f"{ages[k]:5.1f} ({low:4.1f} to {high:4.1f})"
        print(f"{taus[k]:4.2f}    {where}    {model.slopes_[k, -1]:6.1f}")
    pvalue = model.test_equal_thresholds().pvalue
    print(f"The same threshold at every tau: p = {pvalue:.2g}")


# The paper looks for the bend between the ages of 3.5 ** 2 and 4.5 ** 2.
window = BentLineMultiExpectileRegressor(taus, threshold_range=(3.5, 4.5))
report("In the paper's window", window.fit(X, height))

# One line from birth to the late teens is a rough model, and its misfit differs by
# tau. Adolescents alone put the claim to a cleaner test.
teens = age[:, 0] >= 13
alone = BentLineMultiExpectileRegressor(taus)
report("From the age of 13", alone.fit(X[teens], height[teens]))

# A growth chart needs percentiles, and more bends: infancy, childhood and puberty.
chart = BentLinePercentileRegressor(
    (3, 10, 25, 50, 75, 90, 97), n_thresholds=4, shared_thresholds=True, trim=0.02
).fit(age, height)
print("\npercentile    tau   boys below")
for row in zip(chart.percentiles_, chart.taus_, chart.share_below_, strict=True):
    print("{:10g} {:6.3f} {:12.1%}".format(*row))

display = BentLineDisplay.from_estimator(chart)
display.ax_.set(xlabel="age (years)", ylabel="height (cm)")
if len(sys.argv) > 2:
    display.figure_.savefig(sys.argv[2], dpi=120)
