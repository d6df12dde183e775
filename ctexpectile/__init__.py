"""Continuous threshold (bent-line) expectile regression."""

from ctexpectile import datasets, exceptions, metrics, results
from ctexpectile.additive import AdditiveBentLineRegressor
from ctexpectile.cable import BentCableRegressor
from ctexpectile.grouped import GroupedBentLineRegressor
from ctexpectile.multi_expectile import BentLineMultiExpectileRegressor
from ctexpectile.percentile import BentLinePercentileRegressor
from ctexpectile.quantile import BentLineQuantileRegressor
from ctexpectile.regressor import BentLineExpectileRegressor
from ctexpectile.threshold_test import ThresholdTest

__version__ = "0.3.0"

__all__ = [
    "AdditiveBentLineRegressor",
    "BentCableRegressor",
    "BentLineExpectileRegressor",
    "BentLineMultiExpectileRegressor",
    "BentLinePercentileRegressor",
    "BentLineQuantileRegressor",
    "GroupedBentLineRegressor",
    "ThresholdTest",
    "datasets",
    "exceptions",
    "metrics",
    "results",
]
