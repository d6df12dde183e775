"""The paper's second application: when do pitchers' salaries stop rising?

The data are from StatLib (Hettmansperger and McKean, 2011). Give a folder as the
argument to keep the download there.
"""

import sys
import warnings

import numpy as np

from ctexpectile import BentLineMultiExpectileRegressor, ThresholdTest
from ctexpectile.datasets import fetch_pitcher_salaries
from ctexpectile.exceptions import ThresholdWarning

folder = sys.argv[1] if len(sys.argv) > 1 else None
X, y = fetch_pitcher_salaries(data_home=folder, return_X_y=True, as_frame=True)
taus = (0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.99)

# 176 rows say little about the extreme levels. The summary's notes, printed below,
# repeat these warnings.
warnings.simplefilter("ignore", ThresholdWarning)

test = ThresholdTest(taus, cov_type="hc3", random_state=0).fit(X, y)
model = BentLineMultiExpectileRegressor(taus, threshold_range=(1.5, 2.5)).fit(X, y)
print(" tau   adjusted p   years at the bend (95%)   slope before   after")
for k, (low, high) in enumerate(np.exp(model.conf_int()[:, -1])):
    where = f"{np.exp(model.threshold_[k]):4.1f} ({low:4.1f} to {high:4.1f})"
    before, after = model.slopes_[k]
    print(
        f"{taus[k]:4.2f} {test.pvalues_[k]:12.3f}   {where} {before:18.2f} {after:7.2f}"
    )
print(
    *(f"- {note}" for note in model.summary().notes if "set for" not in note), sep="\n"
)

pvalue = model.test_equal_thresholds().pvalue
print(f"\nThe same threshold at every level: p = {pvalue:.2f}")
model.set_params(shared_thresholds=True).fit(X, y)
years, (low, high) = np.exp(model.threshold_[0]), np.exp(model.conf_int()[0, -1])
print(
    f"Shared by all levels, it is at {years:.1f} years (95%: {low:.1f} to {high:.1f})."
)
