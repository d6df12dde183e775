"""
When do pitchers' salaries stop rising?
=======================================

The paper's second application, with expectile beside quantile curves. The data are from
StatLib (Hettmansperger and McKean, 2011). Give a folder as the first argument to keep
the download there, and a file name as the second to save the paper's last figure.
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

from ctexpectile import (
    BentLineMultiExpectileRegressor,
    BentLineQuantileRegressor,
    ThresholdTest,
)
from ctexpectile.datasets import fetch_pitcher_salaries
from ctexpectile.exceptions import ThresholdWarning

folder = sys.argv[1] if len(sys.argv) > 1 else None
X, y = fetch_pitcher_salaries(data_home=folder, return_X_y=True, as_frame=True)
taus = (0.01, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.99)

# 176 rows say little about the far tails. The summary's notes, printed below,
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
print(*(f"- {note}" for note in model.summary().notes), sep="\n")

pvalue = model.test_equal_thresholds().pvalue
print(f"\nThe same threshold at every tau: p = {pvalue:.2f}")
model.set_params(shared_thresholds=True).fit(X, y)
years, (low, high) = np.exp(model.threshold_[0]), np.exp(model.conf_int()[0, -1])
print(
    f"Shared by all curves, it is at {years:.1f} years (95%: {low:.1f} to {high:.1f})."
)

# The paper's last figure: expectile curves beside quantile curves, on its grid, with
# nothing to keep either in order.
grid, x = np.linspace(1.5, 2.5, 50), X.iloc[:, 0].to_numpy()
places = np.union1d(grid, x)[:, None]
free = BentLineMultiExpectileRegressor(taus, grid=grid, non_crossing=False)
quantiles = [BentLineQuantileRegressor(q, grid=grid).fit(x[:, None], y) for q in taus]
families = {
    "expectile": free.fit(x[:, None], y).predict_expectiles(places).T,
    "quantile": np.array([each.predict(places) for each in quantiles]),
}
figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for panel, (name, curves) in zip(panels, families.items(), strict=True):
    below = (curves[:, None] < curves - 1e-9).any(axis=-1)
    crossings, n_pairs = np.tril(below).sum(), len(taus) * (len(taus) - 1) // 2
    print(f"Pairs of {name} curves that cross: {crossings} of {n_pairs}.")
    panel.scatter(x, y, s=10, c="0.6", lw=0)
    panel.set_prop_cycle(color=plt.get_cmap("viridis")(np.linspace(0, 0.85, len(taus))))
    panel.plot(places, curves.T, lw=1.2)
    panel.set(xlabel="log years", title=f"{name} curves; crossings: {crossings}")
panels[0].set_ylabel("log salary")
if len(sys.argv) > 2:
    figure.savefig(sys.argv[2], dpi=120)
